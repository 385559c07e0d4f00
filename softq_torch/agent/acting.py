"""The bridge between envs, which live on the host, and the agent, which may not."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from softq_torch.agent.base import SoftQ
from softq_torch.agent.stages import walk
from softq_torch.errors import DivergedError
from softq_torch.programs.program import Mode, Program
from softq_torch.spaces.actions import StagedActions
from softq_torch.spaces.observations import MEMORY, RECALLED, Observations
from softq_torch.support.transfer import upload

_NOISE = "noise"


def host_logits(agent: SoftQ, observations: Observations) -> np.ndarray:
    """Return :meth:`SoftQ.logits` as float64."""
    with torch.inference_mode():
        return on_the_host(agent.logits(upload(observations, agent.device)))


class Actor:
    """Gives the logits or the staged choices of ``count`` envs, and carries their memory."""

    def __init__(self, agent: SoftQ, count: int, mode: Mode = Mode.TAPED) -> None:
        self._agent, self.count, self.shape = agent, count, (count, *agent.rows.shape)
        actions, self._device = agent.actions, agent.device
        self.stages = actions.stages if isinstance(actions, StagedActions) else None
        self._names: list[str] = []
        mode = mode if agent.is_recordable else Mode.EAGER
        self._program = Program(self._answers, mode, "acting")
        # Each holds one array, or none if the agent has no memory.
        self.carried: Observations = {}
        self.recalled: Observations = {}
        if agent.state_size:
            self.carried[MEMORY] = np.zeros((count, agent.state_size), np.float32)

    def logits(self, observations: Observations) -> np.ndarray:
        """The memory stays as it is until :meth:`advance`."""
        return on_the_host(self._run(observations)[0])

    def walk(self, observations: Observations, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each stage's choice and its logits: see agent/stages.py."""
        logits, digits = self._run(observations | {_NOISE: noise.astype(np.float32)})
        return digits.cpu().numpy().copy(), on_the_host(logits)

    def advance(self, actions: np.ndarray, final: np.ndarray | bool = False) -> None:
        """Remember the latest observations and these actions. After a final one, forget all."""
        if self.carried:
            self.carried = {MEMORY: self.recalled[RECALLED].copy()}
            self.carried[MEMORY][:, -self._agent.actions.dimensions :] = (
                actions.reshape(self.count, -1) + 1
            )
            self.forget(final)

    def forget(self, envs: np.ndarray | bool = True) -> None:
        for state in self.carried.values():
            state[envs] = 0

    def _run(self, observations: Observations) -> list[Any]:
        arrays = observations | self.carried
        if arrays.keys() != set(self._names):  # a restored batch may have another order
            self._names = list(arrays)
        given = [arrays[name] for name in self._names]
        recalled, *answers = self._program.of_arrays(given, self._device)
        if recalled is not None:
            self.recalled = {RECALLED: recalled.cpu().numpy().copy()}
        return answers

    @torch.no_grad()
    def _answers(self, *tensors: Tensor) -> list[Tensor | None]:
        given = dict(zip(self._names, tensors, strict=True))
        noise = given.pop(_NOISE, None)
        observations = self._agent.recall(given)
        if noise is None:
            return [observations.get(RECALLED), self._agent.logits(observations)]
        digits, logits = walk(self._agent, observations, noise)
        return [observations.get(RECALLED), logits, digits]


def on_the_host(logits: Tensor) -> np.ndarray:
    values = logits.cpu().numpy().astype(np.float64)
    if math.isnan(values.max()):
        raise DivergedError
    return values
