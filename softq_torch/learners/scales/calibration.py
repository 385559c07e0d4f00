"""Fitting the agent's input and output scales to the experience so far."""

from typing import Any

import numpy as np
import torch

from softq_torch.agent.agent import Agent
from softq_torch.agent.temperature import AutoTemperature
from softq_torch.envs.observations import Observations
from softq_torch.networks.inputs import ImageInput, VectorInput
from softq_torch.replay.buffer import SequenceBuffer

# Reward units per unit of the network's output, as multiples of the scale of returns.
_VALUE_GAIN = 0.3
_SHARED_ADVANTAGE_GAIN = 0.3
_ROWS_AT_ONCE = 256


class Calibration:
    """Running statistics that make learning the same at any scale of observations and rewards.

    They only reparametrise Q. Targets and τ stay in the env's reward units, so the fixed point is
    the paper's Q* whatever they are.
    """

    def __init__(
        self, agent: Agent, temperature: AutoTemperature | None, gamma: float, num_envs: int
    ) -> None:
        self._agent, self._temperature, self._gamma = agent, temperature, gamma
        parts = zip(agent.observations.leaves, agent.inputs.parts, strict=True)
        self._inputs = [
            (leaf, part)
            for leaf, part in parts
            if agent.settings.normalize_observations
            and (isinstance(part, VectorInput) or (leaf.kind == "image" and leaf.dtype != "bool"))
        ]
        self._running_returns = np.zeros(num_envs)
        self._sums: dict[str, Any] = {}
        self._shared_gain = _SHARED_ADVANTAGE_GAIN
        self.return_scale = self.reward_scale = 1.0
        self.apply()

    @property
    def has_seen_a_reward(self) -> bool:
        return bool(self._sums.get("rewarded"))

    def observe(
        self, observations: Observations, rewards: np.ndarray, ended: np.ndarray, valid: np.ndarray
    ) -> None:
        """Take in consecutive steps ``[T, envs]``, and any number of observations ``[N, ...]``."""
        returns = np.empty(rewards.shape)
        for t in range(len(rewards)):
            returns[t] = self._gamma * self._running_returns + rewards[t]
            self._running_returns = returns[t] * ~ended[t]
        returns, rewards = returns[valid], np.abs(rewards[valid], dtype=float)
        self._add(steps=len(rewards), rewarded=np.count_nonzero(rewards), rewards=rewards.sum())
        self._add(returns=returns.sum(), squared_returns=returns @ returns)
        self._add(observations=len(next(iter(observations.values()))))
        for leaf, part in self._inputs:
            values = observations[leaf.name]
            if isinstance(part, ImageInput):
                peaks = np.abs(values).max(0).max(leaf.spatial_axes).astype(float)
                self._sums[leaf.name] = np.maximum(self._sums.get(leaf.name, 0), peaks.ravel())
            else:
                values = values.reshape(len(values), -1).astype(float)
                self._add(**{leaf.name: np.stack([values.sum(0), np.square(values).sum(0)])})
        self.apply()

    def observe_rows(self, buffer: SequenceBuffer, start: int, stop: int) -> None:
        for first in range(start, stop, _ROWS_AT_ONCE):
            observations, steps = buffer.read(first, min(first + _ROWS_AT_ONCE, stop))
            ended = steps["terminated"] | steps["truncated"]
            self.observe(observations, steps["rewards"], ended, steps["valid"])

    def apply(self) -> None:
        """Write the scales, and an automatic τ, to the agent."""
        sums, agent = self._sums, self._agent
        if self.has_seen_a_reward:
            # With rare rewards most returns are near 0, but the values next to them are not.
            spread = (sums["squared_returns"] / sums["steps"]) ** 0.5
            self.return_scale = max(spread, sums["rewards"] / sums["rewarded"])
            self.reward_scale = max(sums["rewards"] / sums["steps"], 0.02 * self.return_scale)
        if agent.settings.scale_values:
            agent.value_offset.fill_(sums.get("returns", 0) / max(sums.get("steps", 0), 1))
            agent.value_gain.fill_(_VALUE_GAIN * self.return_scale)
            shared_gain = self._shared_gain * self.return_scale
            agent.advantage_gain.fill_(agent.head.advantage_unit(shared_gain, self.reward_scale))
        if self._temperature:
            agent.tau.copy_(self._temperature.tau(self.reward_scale))
        for leaf, part in self._inputs if sums else ():
            totals = torch.from_numpy(sums[leaf.name])
            if isinstance(part, VectorInput):
                mean, mean_square = totals / sums["observations"]
                part.calibrate(mean, (mean_square - mean**2).clamp_min(0).sqrt())
            elif isinstance(part, ImageInput):
                part.calibrate(totals)

    def state_dict(self) -> dict[str, Any]:
        return {
            "sums": self._sums,
            "returns": self._running_returns,
            "shared_gain": self._shared_gain,
            "temperature": self._temperature.state_dict() if self._temperature else None,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._sums = {
            k: np.asarray(v) if torch.is_tensor(v) else v for k, v in state["sums"].items()
        }
        self._running_returns = np.asarray(state["returns"])
        self._shared_gain = state.get("shared_gain", 0.1)  # what runs stored without it had
        if self._temperature:
            self._temperature.load_state_dict(state["temperature"])
        self.apply()

    def _add(self, **amounts: Any) -> None:
        for name, amount in amounts.items():
            self._sums[name] = self._sums.get(name, 0) + amount
