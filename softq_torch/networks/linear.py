"""Linear functions of a few active features: a table, and tile coding (Sutton and Barto 9.5.4)."""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np
import torch
from annotated_types import Le
from torch import Tensor, nn

from softq_torch.errors import UserError
from softq_torch.spaces.observations import Observations, ObservationSpec
from softq_torch.support.ranges import Count
from softq_torch.support.transfer import constant

_MOST_STATES = 10_000_000
# A prime. A grid with more cells than this is hashed into as many rows.
_MOST_ROWS = 32_749
# Envs write "no bound" as infinity or as the largest float.
_NO_BOUND = 1e30


class Lookup(nn.Module):
    """The sum of the rows of ``weight`` that an observation selects. It starts at 0."""

    def __init__(self, num_rows: int, num_outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(num_rows, num_outputs))

    def rows(self, features: Tensor) -> Tensor:
        """Return each observation's rows, ``[N, K]``, no two of them the same."""
        raise NotImplementedError

    def forward(self, features: Tensor) -> Tensor:
        return self.weight[self.rows(features)].sum(1)


class Table(Lookup):
    """One row for each combination of the observation's categories."""

    def __init__(self, observations: ObservationSpec, num_outputs: int) -> None:
        for leaf in observations.leaves:
            if leaf.kind != "categorical":
                raise UserError(
                    f"network=table needs discrete observations, as in env.id=FrozenLake-v1, but "
                    f"'{leaf.name}' is {leaf.dtype} {list(leaf.shape)}. Use network=linear or "
                    "network=auto."
                )
        entries = [
            (leaf.name, position, int(low), int(high - low) + 1)
            for leaf in observations.leaves
            for position, (low, high) in enumerate(zip(leaf.low, leaf.high, strict=True))
        ]
        sizes = [size for *_, size in entries]
        if (states := math.prod(sizes)) > _MOST_STATES:
            raise UserError(
                f"network=table would need {states:,} states, and the limit is {_MOST_STATES:,}. "
                "Use network=auto."
            )
        super().__init__(states, num_outputs)
        strides = [math.prod(sizes[index + 1 :]) for index in range(len(sizes))]
        self._digits = [(*entry[:3], step) for entry, step in zip(entries, strides, strict=True)]
        places = [torch.arange(size) * step for size, step in zip(sizes, strides, strict=True)]
        self.place_values = constant(torch.cat(places))

    def rows(self, features: Tensor) -> Tensor:
        return (features.long() * self.place_values).sum(1, keepdim=True)

    def host_rows(self, observations: Observations) -> np.ndarray:
        """Return the same rows straight from the env's arrays, which is many times quicker."""
        rows: np.ndarray | int = 0
        for name, position, low, stride in self._digits:
            values = observations[name]
            rows = rows + (values.reshape(len(values), -1)[:, position, None] - low) * stride
        return np.asarray(rows)


class TileCoding(Lookup):
    """One active tile in each of several shifted grids.

    An entry beyond its bounds counts as on them. One with no bounds is first squashed to
    x / (1 + |x|).
    """

    def __init__(
        self,
        observations: ObservationSpec,
        num_outputs: int,
        tilings: Annotated[Count, Le(256)],
        tiles: Annotated[Count, Le(10_000)],
        bounds: Sequence[tuple[float, float]] | None,
    ) -> None:
        ranges = _ranges(observations, bounds)
        squashed = [max(-low, high) > _NO_BOUND for low, high in ranges]
        ranges = [(-1, 1) if free else pair for free, pair in zip(squashed, ranges, strict=True)]
        # A shifted grid needs one more tile to cover the range.
        rows = min((tiles + 1) ** len(ranges), _MOST_ROWS)
        super().__init__(tilings * rows, num_outputs)
        self._tiles, self._rows = tiles, rows
        # Odd multiples, as equal shifts of all entries would generalise along the diagonal alone.
        odd = 2 * torch.arange(len(ranges)) + 1
        self.squashed = constant(squashed)
        self.low = constant([float(low) for low, _ in ranges])
        self.gain = constant([tiles / ((high - low) or 1) for low, high in ranges])
        self.shifts = constant(torch.arange(tilings)[:, None] * odd % tilings / tilings)
        self.strides = constant([pow(tiles + 1, i, rows) for i in range(len(ranges))])
        self.first_rows = constant(torch.arange(tilings) * rows)

    def rows(self, features: Tensor) -> Tensor:
        values = torch.where(self.squashed, features / (1 + features.abs()), features)
        positions = ((values - self.low) * self.gain).clamp(0, self._tiles)
        cells = (positions[:, None] + self.shifts).long()
        return (cells * self.strides).sum(-1) % self._rows + self.first_rows


def _ranges(
    observations: ObservationSpec, bounds: Sequence[tuple[float, float]] | None
) -> Sequence[tuple[float, float]]:
    for leaf in observations.leaves:
        if leaf.kind != "vector":
            other = "table" if leaf.kind == "categorical" else "auto"
            raise UserError(
                f"network=linear lays tiles over vector observations, but '{leaf.name}' is of the "
                f"kind {leaf.kind}. Use network={other}."
            )
        if leaf.is_board:
            raise UserError("network=linear lays tiles over amounts. Drop network.read_as.")
    own = [pair for leaf in observations.leaves for pair in zip(leaf.low, leaf.high, strict=True)]
    if bounds is not None and (len(bounds) != len(own) or any(a >= b for a, b in bounds)):
        raise UserError(
            f"network.bounds={[list(pair) for pair in bounds]}: give one [low,high], with low "
            f"below high, for each of the observation's {len(own)} entries."
        )
    return own if bounds is None else bounds
