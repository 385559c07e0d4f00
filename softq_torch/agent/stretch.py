"""Letting a network's outputs reach a rare, huge reward without losing sight of the small ones."""

import math
from typing import Any

import torch
from torch import Tensor, nn

ADVANTAGES, VALUES = 0, 1
_RATE = 8.0  # steep, so that an output gets to a fine in a few steps
_LARGEST_EXPONENT = 30.0


class Stretch(nn.Module):
    """An output is itself between two knees, and grows exponentially beyond them.

    The map is invertible, so it only reparametrises Q. It is ``on`` once a knee has been set.
    """

    knees: Tensor  # [ADVANTAGES or VALUES, low or high]

    def __init__(self, stored: bool) -> None:
        super().__init__()
        self.sides: set[int] = set()
        self.register_buffer("knees", torch.tensor([[-math.inf, math.inf]] * 2), persistent=stored)
        self.register_load_state_dict_post_hook(_switch_on_if_set)

    @property
    def on(self) -> bool:
        return bool(self.sides)

    def bend(self, side: int, distances: Tensor) -> None:
        """Set the low (0) or high (1) knees, ``[2]``."""
        self.knees[:, side] = distances if side else -distances
        self.sides.add(side)

    def forward(self, outputs: Tensor, of: int) -> tuple[Tensor, Tensor]:
        """Return what the map adds to each output, and the map's slope there."""
        beyond = outputs - outputs.clamp(self.knees[of, 0], self.knees[of, 1])
        distance = (_RATE * beyond.abs()).clamp_max(_LARGEST_EXPONENT)
        growth = distance.exp() - 1
        return beyond.sign() * (growth - distance) / _RATE, growth.detach() + 1


def _switch_on_if_set(stretch: Stretch, _: Any) -> None:
    stretch.sides = {side for side in (0, 1) if stretch.knees[0, side].isfinite()}
