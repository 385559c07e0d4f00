"""All of an agent's scales, from one stream of experience."""

from typing import Any

import numpy as np

from softq_torch.agent.agent import Agent
from softq_torch.agent.temperature import AutoTemperature
from softq_torch.learners.scales.inputs import input_scales
from softq_torch.learners.scales.outliers import RewardOutliers
from softq_torch.replay.buffer import SequenceBuffer
from softq_torch.spaces.observations import Observations
from softq_torch.support.transfer import upload

# Reward units per unit of the network's output, as multiples of the scale of returns.
_VALUE_GAIN = 0.3
_SHARED_ADVANTAGE_GAIN = 0.3
_PRIZE_SHARE = 0.5
_OUT_OF_REACH = 20.0  # a reward this many times the returns' scale is a prize
_ROWS_AT_ONCE = 256
_MOST_ROWS = 100_000
_OBSERVATIONS_TO_FOLLOW = 32


class Calibration:
    """Running statistics that make learning the same at any scale of observations and rewards.

    They only reparametrise Q. Targets and τ stay in the env's reward units, so the fixed point is
    the paper's Q* whatever they are. An agent that inherits its scales keeps them.
    """

    def __init__(
        self, agent: Agent, temperature: AutoTemperature | None, gamma: float, num_envs: int
    ) -> None:
        self._agent, self._temperature, self._gamma = agent, temperature, gamma
        self._inputs, self._outliers = input_scales(agent), RewardOutliers()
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
        fence = self._watch_rewards(observations, rewards[valid], ended[valid])
        if self._sums.get("largest", 0) >= fence:  # counted before it was known for what it is
            self._sums, self._running_returns = {}, np.zeros_like(self._running_returns)
        rewards = np.where(np.abs(rewards) < fence, rewards, 0)
        returns = np.empty(rewards.shape)
        for t in range(len(rewards)):
            returns[t] = self._gamma * self._running_returns + rewards[t]
            self._running_returns = returns[t] * ~ended[t]
        returns, rewards = returns[valid], np.abs(rewards[valid], dtype=float)
        self._add(steps=len(rewards), rewarded=np.count_nonzero(rewards), rewards=rewards.sum())
        self._add(returns=returns.sum(), squared_returns=returns @ returns)
        self._sums["largest"] = rewards.max(initial=self._sums.get("largest", 0))
        if self._agent.inherits_scales:
            self._follow_inputs(observations)
        else:
            for name, scales in self._inputs.items():
                scales.fit(observations[name])
        self.apply()

    def observe_rows(self, buffer: SequenceBuffer, start: int, stop: int) -> None:
        """Of a long log, fit an even sample, and only look through the rest for outliers."""
        stride = _ROWS_AT_ONCE * max((stop - start) // _MOST_ROWS, 1)
        for first in range(start, stop, stride):
            last = min(first + _ROWS_AT_ONCE, stop)
            observations, steps = buffer.read(first, last)
            ended = steps["terminated"] | steps["truncated"]
            self.observe(observations, steps["rewards"], ended, steps["valid"])
            if last < (following := min(first + stride, stop)):
                self.watch_rows(buffer, last, following)

    def watch_rows(self, buffer: SequenceBuffer, start: int, stop: int) -> None:
        """With the scales frozen, look only for a first outlier and for inputs that drift away."""
        if self._agent.robust:
            observations, steps = buffer.read(start, stop)
            ended, valid = steps["terminated"] | steps["truncated"], steps["valid"]
            fence = self._watch_rewards(observations, steps["rewards"][valid], ended[valid])
            self._follow_inputs(observations)
            sizes = np.abs(steps["rewards"][valid])
            largest = float(sizes[sizes < fence].max(initial=0))
            if largest > _OUT_OF_REACH * self.return_scale:
                self._sums["largest"] = largest
                self.apply()

    def apply(self) -> None:
        """Write the output scales, and an automatic τ, to the agent."""
        sums, agent = self._sums, self._agent
        if self.has_seen_a_reward:
            # With rare rewards most returns are near 0, but the values next to them are not.
            spread = (sums["squared_returns"] / sums["steps"]) ** 0.5
            self.return_scale = max(spread, sums["rewards"] / sums["rewarded"])
            if agent.robust and sums["largest"] > _OUT_OF_REACH * self.return_scale:
                sums["has_a_prize"] = True
            if sums.get("has_a_prize"):  # nor are those next to a prize among many small costs
                self.return_scale = max(self.return_scale, _PRIZE_SHARE * sums["largest"])
            self.reward_scale = max(sums["rewards"] / sums["steps"], 0.02 * self.return_scale)
        if agent.settings.scale_values and not agent.inherits_scales:
            agent.value_offset.fill_(sums.get("returns", 0) / max(sums.get("steps", 0), 1))
            agent.value_gain.fill_(_VALUE_GAIN * self.return_scale)
            shared_gain = self._shared_gain * self.return_scale
            agent.advantage_gain.fill_(agent.head.advantage_unit(shared_gain, self.reward_scale))
        if self._temperature:
            agent.tau.copy_(self._temperature.tau(self.reward_scale))

    def state_dict(self) -> dict[str, Any]:
        return {
            "sums": self._sums,
            "returns": self._running_returns,
            "shared_gain": self._shared_gain,
            "temperature": self._temperature.state_dict() if self._temperature else None,
            "inputs": {name: scales.state_dict() for name, scales in self._inputs.items()},
            "outliers": self._outliers.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._sums, self._running_returns = dict(state["sums"]), np.asarray(state["returns"])
        self._shared_gain = state.get("shared_gain", 0.1)  # what runs stored without it had
        for name, scales in self._inputs.items():
            if "inputs" in state:
                scales.load_state_dict(state["inputs"][name])
            elif name in self._sums:
                scales.load_format_1(np.asarray(self._sums.pop(name)), self._sums["observations"])
        if "outliers" in state:
            self._outliers.load_state_dict(state["outliers"])
        if self._temperature:
            self._temperature.load_state_dict(state["temperature"])
        self.apply()

    def _watch_rewards(
        self, observations: Observations, rewards: np.ndarray, ended: np.ndarray
    ) -> float:
        """Make room in the outputs for outliers, and return the size from which a reward is one."""
        agent = self._agent
        if not agent.robust:
            return np.inf
        self._outliers.add(rewards, ended)
        fence = self._outliers.fence()
        if fence < np.inf and agent.settings.scale_values:
            for side in self._outliers.sides(fence) - agent.stretch.sides:
                agent.make_room(side, upload(observations, agent.device))
        return fence

    def _follow_inputs(self, observations: Observations) -> None:
        for name, scales in self._inputs.items():
            scales.follow(observations[name][-_OBSERVATIONS_TO_FOLLOW:])

    def _add(self, **amounts: Any) -> None:
        for name, amount in amounts.items():
            self._sums[name] = self._sums.get(name, 0) + amount
