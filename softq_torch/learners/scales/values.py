"""Fitting the output map and an automatic τ to the values of the present policy."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from softq_torch.agent.output_map import ADVANTAGES, BEND, VALUES
from softq_torch.learners.base import Parts
from softq_torch.learners.scales.inputs import typical_size
from softq_torch.learners.scales.rewards import RewardSample

_VALUE_GAIN = 0.3  # typical values in a unit of the network's output
_SMALLEST_GAP = 0.02  # as a share of the typical value
_QUANTILE, _SPREADS, _ERRORS = 0.6, 2, 20  # a typical value is at least so many spreads and errors
_BEST = 0.98  # a quantile: good states must be told apart, where ruined ones need only be avoided
_RATE, _LARGEST_STEP = 0.1, 0.08  # of a scale's logarithm, at each refit
_GENTLEST, _CONSTANT_RATE, _LEVEL_RATE = 0.1, 0.5, 0.03


@dataclass
class Sizes:
    """In the env's reward units. ``reward`` is 0 until there has been one."""

    value: float = 1.0
    gap: float = 1.0
    reward: float = 0.0
    reward_spread: float = 0.0
    largest_penalty: float = 0.0
    largest_reward: float = 0.0
    is_fitted: bool = False  # the networks have learned under these, so they may only drift


class ValueScales:
    """The scales drift towards quantiles of the latest values and rewards, and never freeze."""

    def __init__(self, parts: Parts, is_fitted: bool) -> None:
        self._agent, self._temperature, self._gamma = parts.agent, parts.temperature, parts.gamma
        self._map = self._agent.output_map
        # Several dimensions share a reward, and their rows' noises add up.
        self._crowding = self._agent.rows.count**0.5 if self._agent.actions.dimensions > 1 else 1
        self.sizes, self.constant = Sizes(), 0.0
        self.have_run_away = False  # the latest values were far above any that the rewards allow
        if is_fitted:
            gains = self._map.gains.tolist()
            gap = gains[ADVANTAGES] * self._crowding
            self.sizes = Sizes(gains[VALUES] / _VALUE_GAIN, gap, is_fitted=True)
            if self._temperature:
                self._temperature.inherit(self._agent.tau.item() / gap)
            self.constant = self._map.reward_constant.item()
        self._set_tau()

    def observe(self, steps: dict[str, np.ndarray], length: float | None, progress: float) -> None:
        """Take in the latest steps. ``length`` is that of every episode, if all have had one."""
        sizes, rewards = self.sizes, steps["rewards"][steps["valid"]]
        centres = length is not None and bool(self.constant or (len(rewards) and np.ptp(rewards)))
        if not centres:
            self._set_constant(0.0)
        if not (sample := RewardSample.of(rewards, centres)):
            return
        sizes.reward, sizes.reward_spread = sample.size, sample.spread
        sizes.largest_reward = max(sizes.largest_reward, sample.highest)
        sizes.largest_penalty = max(sizes.largest_penalty, -sample.lowest)
        if centres and length is not None:
            self._centre(sample, length, 1 - progress)
        if not sizes.is_fitted:
            horizon = 1 / (1 - self._gamma + (steps["terminated"].sum() + 1) / len(rewards))
            level = 0.5 * horizon * (sample.mean - self.constant)
            sizes.value = max(math.hypot(level, sample.deviation * horizon**0.5), sample.size)
            sizes.gap = self._wanted_gap()
            if self._agent.settings.scale_values:
                self._map.offset.zero_()
                self._map.set(self._wanted_gains(), self._wanted_steepness())
            self._set_tau()

    @torch.inference_mode()
    def follow(self, q: Tensor, log_prior: Tensor | None, error: float, progress: float) -> None:
        """Take in the agent's Q in some recent states. The scales slow down as learning does."""
        sizes, agent, pace = self.sizes, self._agent, 1 - progress
        if self._temperature:
            prior = None if log_prior is None else agent.rows.coarse(log_prior)
            self._temperature.adapt(
                agent.rows.coarse(q), agent.tau, prior, error / sizes.gap, progress
            )
        best = (q if log_prior is None else q.masked_fill(log_prior.isneginf(), -math.inf)).amax(-1)
        values = best.reshape(-1, agent.rows.count).sum(1).cpu().double().numpy()
        if sizes.reward and len(values := np.sort(values[np.isfinite(values)])):
            sizes.is_fitted, median = True, float(values[len(values) // 2])
            reach = sizes.largest_reward + sizes.reward + abs(self.constant)
            self.have_run_away = median * (1 - self._gamma) > 2 * reach
            spread = _SPREADS * float(typical_size(values - median, _QUANTILE))
            level = 0.0 if self.constant else abs(median)
            upside = float(values[int(_BEST * len(values))]) - median
            wanted = max(spread, upside, level, _ERRORS * error, sizes.reward)
            sizes.value = _towards(sizes.value, wanted, pace)
            sizes.gap = _towards(sizes.gap, self._wanted_gap(), pace)
            if agent.settings.scale_values:
                self._move_map(median, pace)
        self._set_tau()

    def mend_level(self, mean_error: float, progress: float, hurry: float = 0.0) -> None:
        """An error that all values share shows only as 1/duration of itself, so step that much
        further. The mean error is 0 at Q*, which therefore stays the fixed point.
        ``hurry`` is the least share of that step to take."""
        if self.constant:
            step = max(_LEVEL_RATE, hurry) * mean_error * self._map.duration.item()
            unit = _VALUE_GAIN * self.sizes.value  # or a first huge reward would drag every value
            self._map.offset.add_((1 - progress) * min(max(step, -unit), unit))

    def state_dict(self) -> dict[str, Any]:
        return {
            "sizes": asdict(self.sizes),
            "fineness": self._map.fineness.item(),
            "relative_tau": self._temperature and self._temperature.relative,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The agent has been loaded."""
        self.sizes, self.constant = Sizes(**state["sizes"]), self._map.reward_constant.item()
        if self._temperature:
            self._temperature.relative = state["relative_tau"]
        self._map.fineness.fill_(state.get("fineness", 1.0))

    def _centre(self, sample: RewardSample, length: float, pace: float) -> None:
        self._map.duration.fill_(1 / max(1 - self._gamma + 2 * self._gamma / (length + 1), 1e-4))
        share = _CONSTANT_RATE * pace if self.sizes.is_fitted and self.constant else 1
        self._set_constant(self.constant + share * (sample.mean - self.constant))

    def _move_map(self, median: float, pace: float) -> None:
        gains, steepness = (x.cpu().numpy().ravel() for x in (self._map.gains, self._map.steepness))
        gains = np.clip(self._wanted_gains(), 0.9 * gains, 1.1 * gains)
        steps = _RATE * (np.array(self._wanted_steepness()) - steepness)
        steepness = steepness + pace * steps.clip(-2 * _LARGEST_STEP, 2 * _LARGEST_STEP)
        self._map.fineness.fill_(min(gains[ADVANTAGES] / self.sizes.reward, 1))
        rows = 1 if self._agent.head.has_values else self._agent.rows.count
        self._map.move(gains.tolist(), steepness.tolist(), median, _RATE * pace, rows)

    def _wanted_gap(self) -> float:
        """Each row's noise raises the values, so its unit must not grow with them unchecked."""
        smallest = _SMALLEST_GAP * self.sizes.value / self._agent.rows.count
        return max(self.sizes.reward_spread, smallest)

    def _wanted_gains(self) -> list[float]:
        of_values = _VALUE_GAIN * self.sizes.value
        of_rows = self.sizes.gap / self._crowding
        return [of_rows if self._agent.head.has_value_network else of_values, of_values]

    def _wanted_steepness(self) -> list[float]:
        """A steep tail turns a network's noise into wild targets, so a unit of each tail's far end
        is no more than the largest reward of its sign."""
        sizes, gains = self.sizes, self._wanted_gains()
        either = max(sizes.largest_penalty, sizes.largest_reward)  # can set two actions apart
        offset = self._map.offset.item()  # values that have gone astray need a quick way back
        of_values = max(sizes.largest_penalty, offset), max(sizes.largest_reward, -offset)
        largest = either, sizes.largest_reward, *of_values
        ratios = (max(size / gains[place // 2], 1) for place, size in enumerate(largest))
        return [_GENTLEST + math.log(ratio) / BEND for ratio in ratios]

    def _set_constant(self, constant: float) -> None:
        """The offset takes up the difference, so that Q stays where it was."""
        if constant != self.constant:
            self._map.offset.add_(self._map.duration, alpha=self.constant - constant)
            self._map.reward_constant.fill_(constant)
            self.constant = self._map.reward_constant.item()

    def _set_tau(self) -> None:
        if self._temperature:
            self._agent.tau.fill_(self._temperature.relative * self.sizes.gap)


def _towards(now: float, wanted: float, pace: float) -> float:
    step = min(max(_RATE * math.log(wanted / now), -_LARGEST_STEP), _LARGEST_STEP)
    return now * math.exp(pace * step)
