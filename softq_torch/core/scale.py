"""The scale of values: how a network's outputs become Q, and how much each error counts.

A scale only reparametrises Q. Targets and τ stay in the env's reward units, and an error's weight
depends on its state and its action alone, so Q* stays the fixed point.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from softq_torch.core.actions import ActionFactors
from softq_torch.losses.targets import Steps

ADVANTAGES, VALUES = 0, 1
VALUE_GAIN = 0.3  # typical values in a unit of the network's output
RATE, LARGEST_STEP = 0.1, 0.08  # of a size's logarithm, at each refit

_SMALLEST_ADVANTAGE = 0.02  # as a share of the typical value
_QUANTILE, _SPREADS, _ERRORS = 0.6, 2, 20  # a typical value is at least so many spreads and errors
_BEST = 0.98  # a quantile: good states must be told apart, where ruined ones need only be avoided
_LOW_QUANTILE, _MEANS = 0.3, 1.5  # of the rewards' sizes, and how many of it make a mean size
_BULK, _ROUNDING = 3.0, 1e-7  # in typical rewards


class Scaled(NamedTuple):
    """Outputs in reward units. Only the scale that made it reads the last two fields."""

    values: Tensor
    linear: Tensor  # the same, without any tails of the map
    slopes: Tensor | None = None  # of the map, for each entry of Q
    durations: Tensor | None = None  # the discounted steps left, in typical durations, [N, 1]


@dataclass
class Sizes:
    """Typical ones, in the env's reward units. ``reward`` is 0 until there has been one."""

    value: float = 1.0
    advantage: float = 1.0
    reward: float = 0.0
    reward_spread: float = 0.0
    largest_penalty: float = 0.0  # these four are of the rewards less the scale's constant
    largest_reward: float = 0.0
    recent_penalty: float = 0.0  # the largest since the older ones were last forgotten
    recent_reward: float = 0.0
    chance_to_end: float = 0.0  # at each step
    is_fitted: bool = False  # the networks have learned under these, so they may only drift

    def shift_rewards(self, by: float) -> None:
        def shifted(size: float, change: float) -> float:
            return size and max(size + change, 0.0)  # 0 says only that there was none of that sign

        self.largest_reward = shifted(self.largest_reward, by)
        self.recent_reward = shifted(self.recent_reward, by)
        self.largest_penalty = shifted(self.largest_penalty, -by)
        self.recent_penalty = shifted(self.recent_penalty, -by)


class ValueScale(nn.Module):
    """The interface, and the plain scale, under which the outputs are in reward units as they are.

    It only measures the ``sizes``, which are the units of an automatic τ and of the errors.
    """

    constant = 0.0  # what is taken from every reward in learning

    def __init__(self, factors: ActionFactors, head: str) -> None:
        super().__init__()
        self._rows, self._head = factors.count, head
        # Several dimensions share a reward, and their rows' noises add up.
        self._row_noise = factors.count**0.5 if factors.actions.dimensions > 1 else 1
        self.sizes = Sizes()
        self.has_run_away = False  # the latest values were far above any that the rewards allow
        self.gains = nn.Buffer(torch.ones(2))  # reward units in an output, [ADVANTAGES or VALUES]

    # The tensor work of acting and of an update. It is recorded, and again if is_centred changes.

    def advantages(self, outputs: Tensor, log_prior: Tensor | None) -> Scaled:
        """Scale the rows of outputs, which under a plain head are Q."""
        return Scaled(outputs, outputs)

    def values(self, outputs: Tensor | None, advantages: Scaled) -> Scaled:
        """Scale the states' outputs ``[N, 1 or more]``, of which a plain head has none."""
        values = self.gains.new_zeros(()) if outputs is None else outputs[:, :1]
        return Scaled(values, values)

    def left_out(self, values: Scaled) -> Tensor | None:
        """Return what Q lacks of the env's own return, ``[N, 1]``."""
        return None

    def rewards(self, rewards: Tensor) -> Tensor:
        """Return those that Q learns."""
        return rewards

    def error_units(self, values: Scaled, steps: Steps, unit: Tensor | float) -> Tensor | float:
        """Return what each step's TD error is divided by."""
        return unit

    def losses(self, values: Scaled, steps: Steps, unit: Tensor | float) -> Tensor | None:
        """Return each step's loss for the outputs that the scale itself reads, ``[T, B]``."""
        return None

    def largest_sane_value(self, tau: Tensor) -> Tensor | float:
        return 1e18

    # The host's work, between two updates. ``pace`` falls from 1 as the learning rate does.

    def is_centred(self) -> bool:
        return self.constant != 0

    def start(self, gamma: float, is_inherited: bool) -> None:
        self._gamma = gamma
        if is_inherited:
            of_advantages, of_values = self.gains.tolist()
            sizes = of_values / VALUE_GAIN, of_advantages * self._row_noise
            self.sizes = Sizes(*sizes, is_fitted=True)

    def observe(self, rewards: np.ndarray, ends: int, length: float | None, pace: float) -> None:
        """Take in the latest rewards and their number of terminations.

        ``length`` is that of every episode so far, if they all had one.
        """
        if sample := RewardSample.of(rewards, centre=False):
            self._measure_rewards(sample, (ends + 1) / len(rewards))

    def forget_rewards(self) -> None:
        """Let go of the extremes that have not come again since the last call."""
        sizes = self.sizes
        sizes.largest_penalty, sizes.largest_reward = sizes.recent_penalty, sizes.recent_reward
        sizes.recent_penalty = sizes.recent_reward = 0.0

    def follow(self, q: Tensor, log_prior: Tensor | None, error: float, pace: float) -> None:
        """Take in Q of some recent states, and the typical size of their TD errors."""
        sizes = self.sizes
        values = best_legal(q, log_prior).reshape(-1, self._rows).sum(1).cpu().double().numpy()
        if not (sizes.reward and len(values := np.sort(values[np.isfinite(values)]))):
            return
        sizes.is_fitted, median = True, float(values[len(values) // 2])
        reach = sizes.largest_reward + sizes.reward + abs(self.constant)
        self.has_run_away = median * (1 - self._gamma) > 2 * reach
        spread = _SPREADS * float(typical_size(values - median, _QUANTILE))
        level = 0.0 if self.constant else abs(median)
        upside = float(values[int(_BEST * len(values))]) - median
        errors = max(_ERRORS * (1 - sizes.chance_to_end), 1)  # a last step inherits none
        wanted = max(spread, upside, level, errors * error, sizes.reward)
        sizes.value = _towards(sizes.value, wanted, pace)
        sizes.advantage = _towards(sizes.advantage, self._wanted_advantage(), pace)
        self._fit_to_sizes(median, pace)

    def correct_level(self, mean_error: float, pace: float, least_rate: float) -> None:
        """Take in the mean TD error, which is 0 at Q*."""

    def training_state(self) -> dict[str, Any]:
        """Return what a run needs to resume, beyond the policy's own buffers."""
        return {"sizes": asdict(self.sizes)}

    def load_training_state(self, state: dict[str, Any]) -> None:
        self.sizes = Sizes(**state["sizes"])

    def _fit_to_sizes(self, median: float, pace: float) -> None:
        """Follow the new sizes, and leave the ``median`` value where it is."""

    def _measure_rewards(self, sample: "RewardSample", chance_to_end: float) -> None:
        sizes = self.sizes
        sizes.reward, sizes.reward_spread = sample.size, sample.spread
        sizes.recent_reward = max(sizes.recent_reward, sample.highest - self.constant)
        sizes.recent_penalty = max(sizes.recent_penalty, self.constant - sample.lowest)
        sizes.largest_reward = max(sizes.largest_reward, sizes.recent_reward)
        sizes.largest_penalty = max(sizes.largest_penalty, sizes.recent_penalty)
        sizes.chance_to_end, horizon = chance_to_end, 1 / (1 - self._gamma + chance_to_end)
        if not sizes.is_fitted:
            level = 0.5 * horizon * (sample.mean - self.constant)
            sizes.value = max(math.hypot(level, sample.deviation * horizon**0.5), sample.size)
            sizes.advantage = self._wanted_advantage()

    def _wanted_advantage(self) -> float:
        """Each row's noise raises the values, so its unit must not grow with them unchecked."""
        return max(self.sizes.reward_spread, _SMALLEST_ADVANTAGE * self.sizes.value / self._rows)


@dataclass
class RewardSample:
    """Robust statistics: neither a rare huge reward nor a few ruined episodes move them."""

    size: float  # of a reward that is not 0
    spread: float  # the mean size of all rewards: less than ``size`` where they are rare
    mean: float  # of the bulk
    deviation: float  # of the bulk
    lowest: float
    highest: float

    @classmethod
    def of(cls, rewards: np.ndarray, centre: bool) -> "RewardSample | None":
        """With ``centre``, sizes are distances from the median. Return None if all are 0."""
        middle = np.sort(rewards)[len(rewards) // 2] if centre and len(rewards) else 0.0
        rewards = rewards.astype(float) - middle
        if not rewards.any():
            return None
        # What is left when two amounts should have cancelled is no reward.
        rewards[np.abs(rewards) < _ROUNDING * typical_size(rewards, 0.9)] = 0
        size = float(typical_size(rewards, _LOW_QUANTILE))
        spread = _MEANS * size * np.count_nonzero(rewards) / len(rewards)
        bulk = rewards.clip(-_BULK * _MEANS * size, _BULK * _MEANS * size)
        rest = middle + bulk.mean(), bulk.std(), middle + rewards.min(), middle + rewards.max()
        return cls(size, spread, *map(float, rest))


def typical_size(values: np.ndarray, quantile: float) -> np.ndarray:
    """Return a quantile of the sizes that are not 0 along the last axis, or 0 if all are.

    So a flag that is seldom set has the size 1, and a sensor's glitch has no say.
    """
    sizes = np.sort(np.abs(values), axis=-1)
    others = np.count_nonzero(sizes, axis=-1)
    places = sizes.shape[-1] - 1 - ((1 - quantile) * others).astype(int)
    return np.take_along_axis(sizes, places[..., None], -1)[..., 0]


def best_legal(rows: Tensor, log_prior: Tensor | None) -> Tensor:
    legal = rows if log_prior is None else rows.masked_fill(log_prior.isneginf(), -math.inf)
    return legal.amax(-1, keepdim=True)


def _towards(now: float, wanted: float, pace: float) -> float:
    step = min(max(RATE * math.log(wanted / now), -LARGEST_STEP), LARGEST_STEP)
    return now * math.exp(pace * step)
