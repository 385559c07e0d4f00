"""Tile coding (Sutton and Barto 2018, section 9.5.4)."""

from collections.abc import Sequence
from typing import Annotated

import torch
from annotated_types import Le
from torch import Tensor

from softq_torch.errors import UserError
from softq_torch.networks.lookup import Lookup
from softq_torch.spaces.observations import ObservationSpec
from softq_torch.support.ranges import Count

# A prime. A grid with more cells than this is hashed into as many rows.
_MOST_ROWS = 32_749
# Envs write "no bound" as infinity or as the largest float.
_NO_BOUND = 1e30


class TileCoding(Lookup):
    """One active tile in each of several shifted grids.

    An entry beyond its bounds counts as on them. One with no bounds is first squashed to
    x / (1 + |x|).
    """

    squashed: Tensor
    low: Tensor
    gain: Tensor
    shifts: Tensor
    strides: Tensor
    first_rows: Tensor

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
        constants = {
            "squashed": torch.tensor(squashed),
            "low": torch.tensor([float(low) for low, _ in ranges]),
            "gain": torch.tensor([tiles / ((high - low) or 1) for low, high in ranges]),
            "shifts": torch.arange(tilings)[:, None] * odd % tilings / tilings,
            "strides": torch.tensor([pow(tiles + 1, i, rows) for i in range(len(ranges))]),
            "first_rows": torch.arange(tilings) * rows,
        }
        for name, constant in constants.items():
            self.register_buffer(name, constant, persistent=False)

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
