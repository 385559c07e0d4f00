"""The default scale, which keeps a network's outputs near 1 whatever the env's units are."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from softq_torch.core.actions import ActionFactors
from softq_torch.core.scale import (
    ADVANTAGES,
    LARGEST_STEP,
    RATE,
    VALUE_GAIN,
    VALUES,
    RewardSample,
    Scaled,
    ValueScale,
    best_legal,
)
from softq_torch.losses.targets import Steps, at_actions
from softq_torch.support.transfer import constant

_KNEE, _BEND = 3.0, 1.5  # how far the map is linear, and how far beyond that it is exponential
_GENTLEST = 0.1  # steepness
_DURATION_GAIN = 0.3  # typical durations in a unit of that output
_CONSTANT_RATE, _LEVEL_RATE = 0.5, 0.03


class AdaptiveScale(ValueScale):
    """A value is ``offset + gain·g(output − centre)``, and an advantage is ``gain·g(output)``.

    ``g`` has the slope 1 between two knees. Beyond each its slope grows exponentially for a while,
    and then stays. So the typical values keep their precision, one that is a million times their
    size is a few units away, and a network's noise cannot run away.

    While every episode has had one length, no action can earn more of a constant reward. It is then
    taken away (reward centring), and one more output learns the steps for which it is added back.
    """

    def __init__(self, factors: ActionFactors, head: str) -> None:
        super().__init__(factors, head)
        # Each of these is [ADVANTAGES or VALUES, low or high]. At a bound the slope settles.
        self.knees = nn.Buffer(torch.tensor([[-_KNEE, _KNEE]] * 2))
        self.bounds = nn.Buffer(torch.tensor([[-_KNEE - _BEND, _KNEE + _BEND]] * 2))
        self.steepness = nn.Buffer(torch.full((2, 2), _GENTLEST))  # of the slope's logarithm
        self.centre, self.offset = nn.Buffer(torch.zeros(())), nn.Buffer(torch.zeros(()))
        self.reward_constant = nn.Buffer(torch.zeros(()))
        self.duration = nn.Buffer(torch.ones(()))  # the discounted steps that are typically left
        # An advantage's unit in typical rewards, up to 1. Where rewards are rare, a gap of one
        # reward lies in the tail, and its errors must still count in full.
        self.advantage_unit = constant(1.0)

    def advantages(self, outputs: Tensor, log_prior: Tensor | None) -> Scaled:
        if self._head == "plain":
            of, (mapped, slopes) = VALUES, self.mapped(outputs - self.centre, VALUES)
        else:
            origin = self._origin_of_tails(outputs, log_prior)
            mapped, slopes = self.mapped(outputs - origin, ADVANTAGES, log_prior is None)
            of, mapped = ADVANTAGES, mapped + origin
        return Scaled(mapped * self.gains[of], outputs * self.gains[of], slopes)

    def values(self, outputs: Tensor | None, advantages: Scaled) -> Scaled:
        if outputs is None:
            return Scaled(self.offset, self.offset, advantages.slopes)
        mapped, slopes = self.mapped(outputs[:, :1] - self.centre, VALUES)
        values = torch.addcmul(self.offset, mapped, self.gains[VALUES])
        assert advantages.slopes is not None
        slopes = slopes.view(-1, *(1,) * (advantages.slopes.dim() - 1))
        slopes = torch.maximum(advantages.slopes * self.advantage_unit, slopes)
        durations = 1 + _DURATION_GAIN * outputs[:, 1:] if outputs.shape[1] > 1 else None
        return Scaled(values, values, slopes, durations)

    def left_out(self, values: Scaled) -> Tensor | None:
        if values.durations is None:
            return None
        return self.reward_constant * self.duration * values.durations

    def rewards(self, rewards: Tensor) -> Tensor:
        return rewards - self.reward_constant if self.constant else rewards

    def error_units(self, values: Scaled, steps: Steps, unit: Tensor | float) -> Tensor | float:
        """An error counts as much as the change of the output that would mend it."""
        assert values.slopes is not None
        slopes = at_actions(values.slopes.unflatten(0, (len(steps.rewards) + 1, -1)), steps.actions)
        return unit * (slopes.amax(-1) if slopes.dim() > 2 else slopes)

    def losses(self, values: Scaled, steps: Steps, unit: Tensor | float) -> Tensor | None:
        """The durations learn by one-step TD, with the weight that they have in Q."""
        if not self.constant or values.durations is None:
            return None
        durations = values.durations.view(len(steps.rewards) + 1, -1)
        ahead = durations[1:].detach().masked_fill(steps.terminated, 0)
        wanted = 1 / self.duration + self._gamma * ahead
        weight = (self.reward_constant * self.duration / unit).abs().clamp_max(1)
        return ((wanted - durations[:-1]) * weight).square()

    def largest_sane_value(self, tau: Tensor) -> Tensor | float:
        steepest = (self.steepness.max() * _BEND).exp() * self.gains.max()
        level = self.offset.abs() + self.reward_constant.abs() * self.duration
        return 1e6 * (steepest + level + tau)

    def mapped(self, outputs: Tensor, of: int, is_low: bool = False) -> tuple[Tensor, Tensor]:
        """Return ``g`` of each output, and its slope there. With ``is_low``, none is above 0."""
        # Only the last term has a gradient, which takes a third of the operations.
        # Not a clamp: ONNX's optimiser gives the bounds of a clamp of a clamp a name that is taken.
        bent, steepness = outputs.detach().maximum(self.bounds[of, 0]), -self.steepness[of, 0]
        bent = bent if is_low else bent.minimum(self.bounds[of, 1])
        linear = bent.clamp(self.knees[of, 0], self.knees[of, 1])
        beyond = bent - linear
        if not is_low:
            steepness = torch.where(beyond > 0, self.steepness[of, 1], steepness)
        slopes = (beyond * steepness).exp()
        mapped = torch.addcdiv(linear, slopes - 1, steepness)
        return torch.addcmul(mapped, slopes, outputs - bent), slopes

    def start(self, gamma: float, is_inherited: bool) -> None:
        super().start(gamma, is_inherited)
        self.constant = self.reward_constant.item() if is_inherited else 0.0

    def observe(self, rewards: np.ndarray, ends: int, length: float | None, pace: float) -> None:
        if length is None or not (self.constant or (len(rewards) and np.ptp(rewards))):
            length = None
            self._set_constant(0.0)
        if not (sample := RewardSample.of(rewards, centre=length is not None)):
            return
        if length is not None:
            self.duration.fill_(1 / max(1 - self._gamma + 2 * self._gamma / (length + 1), 1e-4))
            share = _CONSTANT_RATE * pace if self.sizes.is_fitted and self.constant else 1
            self._set_constant(self.constant + share * (sample.mean - self.constant))
        self._measure_rewards(sample, (ends + 1) / len(rewards))
        if not self.sizes.is_fitted:
            self.offset.zero_()
            self._set(self._wanted_gains(), self._wanted_steepness())

    def correct_level(self, mean_error: float, pace: float, least_rate: float) -> None:
        """An error that all values share shows only as 1/duration of itself, so step further."""
        if self.constant:
            step = max(_LEVEL_RATE, least_rate) * mean_error * self.duration.item()
            unit = VALUE_GAIN * self.sizes.value  # or a first huge reward would drag every value
            self.offset.add_(pace * min(max(step, -unit), unit))

    def training_state(self) -> dict[str, Any]:
        return super().training_state() | {"advantage_unit": self.advantage_unit.item()}

    def load_training_state(self, state: dict[str, Any]) -> None:
        super().load_training_state(state)
        self.constant = self.reward_constant.item()
        self.advantage_unit.fill_(state["advantage_unit"])

    def move(
        self, gains: Sequence[float], steepness: Sequence[float], value: float, rate: float
    ) -> None:
        """Take a new map, and move its centre towards ``value``, which stays exactly as it is.

        Bootstrapping hardly corrects an error that all values share, so none may be made here.
        """
        rows = self._rows if self._head == "plain" else 1  # whose outputs add up to a value
        output = self._inverse((value - self.offset.item()) / (rows * self.gains.tolist()[VALUES]))
        self._set(gains, steepness)
        self.centre.add_(rate * output)
        self.offset.fill_(value - rows * gains[VALUES] * self._of_a_value((1 - rate) * output))

    def _origin_of_tails(self, outputs: Tensor, log_prior: Tensor | None) -> Tensor:
        """The best action's output, so that the best few keep their precision.

        Shifting a whole row changes no Q, so it must have no gradient: an error in a tail would
        push the weights that way for ever. The origin therefore has the gradient of the row's mean.
        The best action's own would let such errors shake it.
        """
        best = best_legal(outputs.detach(), log_prior)
        best = best if log_prior is None else best.nan_to_num(neginf=0)
        if not outputs.requires_grad:
            return best
        mean = _mean_of_legal(outputs, log_prior)
        return best + (mean - mean.detach())

    def _fit_to_sizes(self, median: float, pace: float) -> None:
        gains, steepness = (x.cpu().numpy().ravel() for x in (self.gains, self.steepness))
        gains = np.clip(self._wanted_gains(), 0.9 * gains, 1.1 * gains)
        steps = RATE * (np.array(self._wanted_steepness()) - steepness)
        steepness = steepness + pace * steps.clip(-2 * LARGEST_STEP, 2 * LARGEST_STEP)
        self.advantage_unit.fill_(min(gains[ADVANTAGES] / self.sizes.reward, 1))
        self.move(gains.tolist(), steepness.tolist(), median, RATE * pace)

    def _wanted_gains(self) -> list[float]:
        of_values, of_rows = VALUE_GAIN * self.sizes.value, self.sizes.advantage / self._row_noise
        return [of_rows if self._head == "separate" else of_values, of_values]

    def _wanted_steepness(self) -> list[float]:
        """A steep tail turns a network's noise into wild targets, so a unit of each tail's far end
        is no more than the largest reward of its sign."""
        sizes, gains = self.sizes, self._wanted_gains()
        either = max(sizes.largest_penalty, sizes.largest_reward)  # can set two actions apart
        offset = self.offset.item()  # values that have gone astray need a quick way back
        of_values = max(sizes.largest_penalty, offset), max(sizes.largest_reward, -offset)
        largest = either, sizes.largest_reward, *of_values
        ratios = (max(size / gains[place // 2], 1) for place, size in enumerate(largest))
        return [_GENTLEST + math.log(ratio) / _BEND for ratio in ratios]

    def _set(self, gains: Sequence[float], steepness: Sequence[float]) -> None:
        self.gains.copy_(torch.tensor(gains))
        self.steepness.copy_(torch.tensor(steepness).view(2, 2))

    def _set_constant(self, constant: float) -> None:
        """The offset takes up the difference, so that Q stays where it was."""
        if constant != self.constant:
            self.offset.add_(self.duration, alpha=self.constant - constant)
            # Or a cost that was once far below the usual one would keep the upper tail steep.
            self.sizes.shift_rewards(self.constant - constant)
            self.reward_constant.fill_(constant)
            self.constant = self.reward_constant.item()

    def _of_a_value(self, output: float) -> float:
        """``mapped`` for one number, with no tensor operation."""
        knee, bound, steepness = self._tail(output)
        if abs(output) <= knee:
            return output
        bent = min(abs(output), bound)
        growth = math.expm1(steepness * (bent - knee))
        return math.copysign(
            knee + growth / steepness + (1 + growth) * (abs(output) - bent), output
        )

    def _inverse(self, mapped: float) -> float:
        knee, bound, steepness = self._tail(mapped)
        if (excess := abs(mapped) - knee) <= 0:
            return mapped
        beyond = min(math.log1p(steepness * excess) / steepness, bound - knee)
        rest = (excess - math.expm1(steepness * beyond) / steepness) / math.exp(steepness * beyond)
        return math.copysign(knee + beyond + rest, mapped)

    def _tail(self, side: float) -> list[float]:
        return [
            abs(x.tolist()[VALUES][side > 0]) for x in (self.knees, self.bounds, self.steepness)
        ]


def _mean_of_legal(rows: Tensor, log_prior: Tensor | None) -> Tensor:
    if log_prior is None:
        return rows.mean(-1, keepdim=True)
    legal = log_prior > -math.inf
    return rows.where(legal, 0).sum(-1, keepdim=True) / legal.sum(-1, keepdim=True).clamp_min(1)
