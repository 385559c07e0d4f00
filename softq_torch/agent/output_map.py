"""From a network's outputs, which are of the order of 1, to the env's reward units."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

ADVANTAGES, VALUES = 0, 1
_KNEES = 3.0, 3.0
_LARGEST_EXPONENT = 30.0


class OutputMap(nn.Module):
    """A value is ``offset + gain·g(output − centre)``, and an advantage is ``gain·g(output)``.

    ``g`` is linear between two knees and exponential beyond them, so the typical values keep their
    precision, and one that is a million times their size is a few units away. The map is
    invertible, so it only reparametrises Q. learners/scales keeps it fitted.
    """

    knees: Tensor  # [ADVANTAGES or VALUES, low or high]
    gains: Tensor  # [ADVANTAGES or VALUES]
    steepness: Tensor  # likewise
    centre: Tensor
    offset: Tensor
    reward_constant: Tensor  # what is taken from every reward in learning, and added back to Q
    duration: Tensor  # the typical number of discounted steps that an episode has left

    def __init__(self, has_tails: bool) -> None:
        super().__init__()
        self._has_tails = has_tails
        self.register_buffer("knees", torch.tensor([[-knee, knee] for knee in _KNEES]))
        for name in "gains", "steepness":
            self.register_buffer(name, torch.ones(2))
        for name in "centre", "offset", "reward_constant":
            self.register_buffer(name, torch.zeros(()))
        self.register_buffer("duration", torch.ones(()))

    def forward(self, outputs: Tensor, of: int) -> tuple[Tensor, Tensor | None]:
        """Return ``g`` of each output, and its slope there unless it is linear."""
        if not self._has_tails:
            return outputs, None
        # The gradient is put in by hand, which takes a third of the operations.
        fixed = outputs.detach()
        linear = fixed.clamp(self.knees[of, 0], self.knees[of, 1])
        beyond = fixed - linear
        slopes = (beyond.abs() * self.steepness[of]).clamp_max(_LARGEST_EXPONENT).exp()
        mapped = torch.addcdiv(linear, (slopes - 1).copysign(beyond), self.steepness[of])
        if outputs.requires_grad:
            mapped = torch.addcmul(mapped, slopes, outputs - fixed)
        return mapped, slopes

    def set(self, gains: Sequence[float], steepness: Sequence[float]) -> None:
        self.gains.copy_(torch.tensor(gains))
        self.steepness.copy_(torch.tensor(steepness))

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
        (low, high), now = self.knees[VALUES].tolist(), self.steepness[VALUES].item()
        units = (value - self.offset.item()) / (rows * self.gains[VALUES].item())
        linear = min(max(units, low), high)
        output = linear + math.copysign(math.log1p(now * abs(units - linear)) / now, units - linear)
        self.set(gains, steepness)
        self.centre.add_(rate * output)
        mapped = self(self.centre.new_tensor((1 - rate) * output), VALUES)[0].item()
        self.offset.fill_(value - rows * gains[VALUES] * mapped)
