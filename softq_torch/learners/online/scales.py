"""Keeping the agent's scales and an automatic τ up to date, with no buffer to read them from."""

from typing import Any

import numpy as np
import torch

from softq_torch.envs.collector import Transition
from softq_torch.learners.base import Parts
from softq_torch.learners.scales.calibration import Calibration
from softq_torch.support.transfer import upload

# The gap between refits grows with the run, from the first of these to the second.
_SHORTEST_GAP, _LONGEST_GAP = 32, 1024
_STATES_FOR_TAU = 64


class Scales:
    """Gathers steps for the running statistics, which cost less in bulk. It trains no weight."""

    def __init__(self, parts: Parts, num_envs: int) -> None:
        self._agent, self._temperature, self._num_envs = parts.agent, parts.temperature, num_envs
        self.calibration = Calibration(parts.agent, parts.temperature, parts.gamma, num_envs)
        self._pending: list[Any] = []

    def observe(self, step: Transition) -> None:
        self._pending.append((step.observations, step.rewards, step.ended, step.valid))

    def is_due(self, steps: int) -> bool:
        gap = min(max(steps // 4, _SHORTEST_GAP), _LONGEST_GAP)
        return len(self._pending) * self._num_envs >= gap

    def refit(self) -> None:
        seen, *fields = zip(*self._pending, strict=True)
        self._pending = []
        observations = {name: np.concatenate([each[name] for each in seen]) for name in seen[0]}
        if self._temperature:
            stride = max(len(seen) * self._num_envs // _STATES_FOR_TAU - 1, 1)
            some = {name: values[::stride].copy() for name, values in observations.items()}
            with torch.no_grad():
                q, log_prior = self._agent(upload(some, self._agent.device))
            self._temperature.adapt(q, self._agent.tau, log_prior)
        self.calibration.observe(observations, *map(np.array, fields))

    def state_dict(self) -> dict[str, Any]:
        return {"calibration": self.calibration.state_dict(), "pending": self._pending}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.calibration.load_state_dict(state["calibration"])
        self._pending = [
            ({name: np.asarray(v) for name, v in observations.items()}, *map(np.asarray, fields))
            for observations, *fields in state["pending"]
        ]
