"""From a network's outputs, which are of the order of 1, to the env's reward units."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

ADVANTAGES, VALUES = 0, 1
_KNEE = 3.0
BEND = 1.5  # how far beyond a knee the map is exponential


class OutputMap(nn.Module):
    """A value is ``offset + gain·g(output − centre)``, and an advantage is ``gain·g(output)``.

    ``g`` has the slope 1 between two knees. Beyond each its slope grows exponentially for a while,
    and then stays. So the typical values keep their precision, one that is a million times their
    size is a few units away, and a network's noise cannot run away. The map is invertible, so it
    only reparametrises Q. learners/scales keeps it fitted.
    """

    knees: Tensor  # [ADVANTAGES or VALUES, low or high]
    bounds: Tensor  # likewise: where the slope stops growing
    steepness: Tensor  # likewise: the growth of the slope's logarithm
    gains: Tensor  # [ADVANTAGES or VALUES]
    # An advantage's unit as a share of a typical reward, up to 1. Where rewards are rare, a gap of
    # one reward lies in the tail, and its errors must still count in full.
    fineness: Tensor
    centre: Tensor
    offset: Tensor
    reward_constant: Tensor  # what is taken from every reward in learning, and added back to Q
    duration: Tensor  # the typical number of discounted steps that an episode has left

    def __init__(self, has_tails: bool) -> None:
        super().__init__()
        self._has_tails = has_tails
        for name, place in ("knees", _KNEE), ("bounds", _KNEE + BEND):
            self.register_buffer(name, torch.tensor([[-place, place]] * 2))
        self.register_buffer("steepness", torch.full((2, 2), 0.1))
        self.register_buffer("gains", torch.ones(2))
        for name in "centre", "offset", "reward_constant":
            self.register_buffer(name, torch.zeros(()))
        self.register_buffer("fineness", torch.ones(()), persistent=False)
        self.register_buffer("duration", torch.ones(()))

    def forward(self, outputs: Tensor, of: int) -> tuple[Tensor, Tensor | None]:
        """Return ``g`` of each output, and its slope there unless it is linear."""
        if not self._has_tails:
            return outputs, None
        # Only the last term has a gradient, which takes a third of the operations.
        # Not a clamp: ONNX's optimiser gives the bounds of a clamp of a clamp a name that is taken.
        bent = outputs.detach().maximum(self.bounds[of, 0]).minimum(self.bounds[of, 1])
        linear = bent.clamp(self.knees[of, 0], self.knees[of, 1])
        beyond = bent - linear
        steepness = torch.where(beyond > 0, self.steepness[of, 1], -self.steepness[of, 0])
        slopes = (beyond * steepness).exp()
        mapped = torch.addcdiv(linear, slopes - 1, steepness)
        return torch.addcmul(mapped, slopes, outputs - bent), slopes

    def size(self) -> Tensor:
        """Return about the largest value that outputs of the order of 1 stand for."""
        steepest = (self.steepness.max() * BEND).exp() * self.gains.max()
        return steepest + self.offset.abs() + self.reward_constant.abs() * self.duration

    def set(self, gains: Sequence[float], steepness: Sequence[float]) -> None:
        self.gains.copy_(torch.tensor(gains))
        self.steepness.copy_(torch.tensor(steepness).view(2, 2))

    def move(
        self,
        gains: Sequence[float],
        steepness: Sequence[float],
        value: float,
        rate: float,
        rows: int,
    ) -> None:
        """Take new scales and move the centre towards ``value``, which stays exactly as it is.

        Bootstrapping hardly corrects an error that all values share, so none may be made here.
        ``rows`` outputs add up to a value.
        """
        output = self._inverse((value - self.offset.item()) / (rows * self.gains.tolist()[VALUES]))
        self.set(gains, steepness)
        self.centre.add_(rate * output)
        self.offset.fill_(value - rows * gains[VALUES] * self._of_a_value((1 - rate) * output))

    def _of_a_value(self, output: float) -> float:
        """``forward`` for one number, with no tensor operation."""
        knee, bound, steepness = self._tail(output)
        if abs(output) <= knee or not self._has_tails:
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
