"""A user's rule for an amount, as the prior."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from softq_torch.networks.staged_rows import StagedRows
from softq_torch.priors.basic import Percept, Prior
from softq_torch.priors.traced import TracedPrior
from softq_torch.support.ranges import Positive

_NARROWEST = 0.2  # in steps between two values


class RulePrior(Prior):
    """A Cauchy distribution around each of the rule's amounts, whose tails leave all others open.

    ``function`` says only where the rule came from: the trainer supplies it ``traced``.
    """

    lows: Tensor
    gains: Tensor
    lasts: Tensor
    widths: Tensor

    def __init__(
        self, function: str | None, width: Positive, traced: dict[str, Any], action_rows: StagedRows
    ) -> None:
        super().__init__()
        self.rule, self._rows = TracedPrior(**traced), action_rows
        actions = action_rows.actions
        lasts = np.array(actions.sizes) - 1
        ranges = np.subtract(actions.highs, actions.lows)
        constants = {
            "lows": actions.lows,
            "gains": lasts / np.where(ranges, ranges, 1),
            "lasts": lasts,
            "widths": np.maximum(width * lasts, _NARROWEST),
        }
        for name, values in constants.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32), persistent=False)

    def forward(self, percept: Percept) -> Tensor:
        amounts = self.rule(percept).reshape(-1, len(self.lows))
        centres = torch.minimum(((amounts - self.lows) * self.gains).clamp_min(0), self.lasts)
        own, edges = self._rows.dimensions, self._rows.edges(percept.observations)
        widths = self.widths[own, None]
        ends = (edges - 0.5 - centres[:, own, None]) / widths
        # The difference of two arctangents, in a form that keeps its digits far out in a tail.
        rise, run = edges.diff() / widths, 1 + ends[..., 1:] * ends[..., :-1]
        return (torch.atan(rise / run) + math.pi * (run < 0)).log()
