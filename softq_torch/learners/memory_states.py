"""Keeping sound the memory's states that a replay stores, one beside each observation."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from softq_torch.agent.acting import Actor
from softq_torch.core.hooks import LearnerHook
from softq_torch.core.update import UpdateResult
from softq_torch.core.value import Agent
from softq_torch.envs.collect.collector import Transition
from softq_torch.programs.batches import Batch
from softq_torch.replay.buffer import Layout, SequenceBuffer
from softq_torch.spaces.observations import MEMORY, RECALLED

_ROWS_AT_ONCE = 512


def state_layout(agent: Agent) -> Layout:
    return {MEMORY: ((agent.state_size,), "float32")} if agent.state_size else {}


def refresh_states(buffer: SequenceBuffer, batch: Batch, recalled: Tensor | None) -> None:
    """Store what unrolling a batch gave, since the encoder and the scales move."""
    if recalled is not None and batch.places is not None:
        following = batch.places[1:].ravel()
        end = -buffer.flat("actions")[0].size  # the previous action stays
        buffer.flat(MEMORY)[following, :end] = recalled[: len(following), :end].cpu().numpy()


class StoredMemoryStates(LearnerHook):
    """Stores the state that the actor carried to each observation."""

    def __init__(self, agent: Agent, actor: Actor) -> None:
        self.notes, self._actor = state_layout(agent), actor
        self._pending: list[Callable[[], None]] = []  # read later, when a GPU is done with them

    def observe(self, buffer: SequenceBuffer, step: Transition) -> None:
        self._refresh()
        self._actor.advance(step.actions, ~step.valid)
        buffer.note(self._actor.carried)

    def follow(self, buffer: SequenceBuffer, result: UpdateResult) -> None:
        assert result.recalled is not None
        self._pending.append(partial(refresh_states, buffer, result.batch, result.recalled.clone()))

    def state_dict(self) -> dict[str, Any]:
        self._refresh()
        return dict(self._actor.carried)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._actor.carried = {name: np.asarray(values) for name, values in state.items()}

    def resume(self, buffer: SequenceBuffer) -> None:
        if not buffer.head:
            buffer.note(self._actor.carried)

    def _refresh(self) -> None:
        while self._pending:
            self._pending.pop(0)()


@torch.no_grad()
def recall_logged_steps(agent: Agent, buffer: SequenceBuffer) -> None:
    """Give states to a buffer full of logged steps, where each column goes on from the last."""
    if not agent.state_size:
        return
    envs, rows = buffer.num_envs, buffer.head - 1
    states = buffer.flat(MEMORY)
    previous = (buffer.flat("actions").reshape(len(states), -1) + 1) * buffer.flat("valid")[:, None]
    states[envs : (rows + 1) * envs, -agent.actions.dimensions :] = previous[: rows * envs]
    for env in range(envs):
        if env:
            states[env] = states[rows * envs + env - 1]
        for row in range(0, rows, _ROWS_AT_ONCE):
            length = min(_ROWS_AT_ONCE, rows - row)
            batch = buffer.batch(np.array([row * envs + env]), length, agent.device)
            refresh_states(buffer, batch, agent.recall(batch.observations, length + 1)[RECALLED])
