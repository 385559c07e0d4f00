"""The bridge between envs, which live on the host, and the agent, which may not."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from softq_torch.core.policy import SoftQ
from softq_torch.core.staged_actions import AutoregressiveFactors
from softq_torch.errors import DivergedError
from softq_torch.losses.targets import at_actions
from softq_torch.programs.program import Mode, Program
from softq_torch.spaces.actions import MAX_ACTIONS, StagedActions
from softq_torch.spaces.observations import CHOSEN, MEMORY, RECALLED, Observations
from softq_torch.support.transfer import upload

_NOISE = "noise"
Arrays = Mapping[str, Tensor]


def host_logits(agent: SoftQ, observations: Observations) -> np.ndarray:
    """Return :meth:`SoftQ.logits` as float64."""
    with torch.inference_mode():
        return on_the_host(agent.logits(upload(observations, agent.device)))


class Actor:
    """Gives the logits or the staged choices of ``count`` envs, and carries their memory."""

    def __init__(self, agent: SoftQ, count: int, mode: Mode = Mode.TAPED) -> None:
        self._agent, self.count, self.shape = agent, count, (count, *agent.factors.shape)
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
        """Return each stage's choice and its logits: see :func:`walk`."""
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


def walk(agent: SoftQ, observations: Arrays, noise: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return the choices ``[N, S]``, and the logits ``[N, S, K]`` that each was made from.

    Each has the largest logit plus ``noise``. So Gumbel noise gives a draw. With none it is greedy,
    and the logits may be any numbers in their order.
    """
    rows = agent.factors
    assert isinstance(rows, AutoregressiveFactors)
    logits_of, digits, seen = (
        agent.stage_logits(observations, noise is None),
        rows.chosen(observations),
        [],
    )
    for stages in rows.stages.rounds:
        seen.append(logits := logits_of(digits, stages))
        best = (logits if noise is None else logits + noise[:, stages]).argmax(-1)
        digits = torch.cat([digits[:, : stages.start], best, digits[:, stages.stop :]], 1)
    return digits, torch.cat(seen, 1)


def shown(agent: SoftQ, observations: Arrays) -> tuple[Tensor, Tensor]:
    """Return Q and the policy's logits as a user gets them: of each combination, if few."""
    if not isinstance(agent.factors, AutoregressiveFactors):
        return agent.factors.shown(*agent.q_and_logits(observations))
    observations = agent.recall(observations)
    if math.prod(agent.actions.sizes) > MAX_ACTIONS:
        return agent.q_and_logits({**observations, CHOSEN: walk(agent, observations)[0]})
    every = with_every_action(agent.factors, observations)
    q, logits = agent.q_and_logits(every)
    return summed(agent.factors, q, every), summed(agent.factors, logits.log_softmax(-1), every)


def with_every_action(rows: AutoregressiveFactors, observations: Arrays) -> Arrays:
    """Repeat each observation with the choices of each combination, the last dimension fastest."""
    sizes, count = rows.actions.sizes, next(iter(observations.values())).shape[0]
    numbers = torch.arange(math.prod(sizes), device=rows.sizes.device)
    indices = [numbers // math.prod(sizes[d + 1 :]) % size for d, size in enumerate(sizes)]
    repeated = {
        name: x[:, None].expand(-1, len(numbers), *x.shape[1:]).flatten(0, 1)
        for name, x in observations.items()
    }
    return repeated | {CHOSEN: rows.digits(torch.stack(indices, 1)).repeat(count, 1)}


def summed(rows: AutoregressiveFactors, values: Tensor, every: Arrays) -> Tensor:
    """Return the sum of each combination's entries, ``[N, combinations]``."""
    return at_actions(values, every[CHOSEN]).sum(-1).view(-1, math.prod(rows.actions.sizes))
