"""The bridge between envs, which live on the host, and the agent, which may not."""

import math

import numpy as np
import torch
from torch import Tensor

from softq_torch.agent.agent import Agent
from softq_torch.envs.observations import Observations
from softq_torch.errors import DivergedError
from softq_torch.programs.program import Mode, Program
from softq_torch.support.transfer import upload


def host_logits(agent: Agent, observations: Observations) -> np.ndarray:
    """Return :meth:`Agent.logits` as float64."""
    with torch.inference_mode():
        return _on_the_host(agent.logits(upload(observations, agent.device)))


class HostLogits:
    """:func:`host_logits` for many batches of one size."""

    def __init__(self, agent: Agent, mode: Mode = Mode.TAPED) -> None:
        self._agent = agent
        self._names: list[str] = []
        self._mode = mode if agent.is_recordable else Mode.EAGER
        self._programs: dict[bool, Program] = {}

    def __call__(self, observations: Observations) -> np.ndarray:
        agent = self._agent
        self._names = self._names or list(observations)  # a restored batch may have another order
        if agent.stretch.on not in self._programs:
            self._programs[agent.stretch.on] = Program(self._logits, self._mode, "acting")
        tensors = upload({name: observations[name] for name in self._names}, agent.device)
        [logits] = self._programs[agent.stretch.on](*tensors.values())
        assert logits is not None
        return _on_the_host(logits)

    @torch.no_grad()
    def _logits(self, *tensors: Tensor) -> list[Tensor]:
        return [self._agent.logits(dict(zip(self._names, tensors, strict=True)))]


def _on_the_host(logits: Tensor) -> np.ndarray:
    values = logits.cpu().numpy().astype(np.float64)
    if math.isnan(values.max()):
        raise DivergedError
    return values
