"""The range of each input that a policy has met."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from softq_torch.spaces.leaves import Leaf
from softq_torch.spaces.naming import input_names
from softq_torch.spaces.observations import Observations, ObservationSpec

Ranges = dict[str, tuple[float, float]]

_AT_ONCE = 64  # batches. Taking each one's extremes by itself would slow a quick env down.
_ROWS_AT_ONCE = 4096
_MOST_ENTRIES = 4096  # of a part. Beyond them, its entries are no inputs that a user knows by name.


class InputRanges:
    """A picture's pixels have none. A set of entities has one for each column."""

    def __init__(self, spec: ObservationSpec, declared: Sequence[str] = ()) -> None:
        self._leaves, names = _with_ranges(spec), input_names(spec, declared)
        self._names = [
            name
            for leaf in self._leaves
            for name in (_column_names(leaf) if leaf.group else names[leaf.name])
        ]
        self._ends = np.full((2, len(self._names)), [[np.inf], [-np.inf]])
        self._waiting: list[Observations] = []

    def add(self, observations: Observations) -> None:
        """The arrays must not be changed afterwards."""
        if self._leaves:
            self._waiting.append(observations)
            if len(self._waiting) == _AT_ONCE:
                self._take_in()

    def add_rows(self, observations: Observations, marked: np.ndarray) -> None:
        """Take a whole log's, a few at a time."""
        for start in range(0, len(marked), _ROWS_AT_ONCE):
            rows = start + np.flatnonzero(marked[start : start + _ROWS_AT_ONCE])
            self.add({leaf.name: observations[leaf.name][rows] for leaf in self._leaves})
            self._take_in()

    def include(self, stored: Mapping[str, Sequence[float]]) -> None:
        self._names, self._ends = list(stored), np.reshape([*stored.values()], (-1, 2)).T

    def as_dict(self) -> Ranges:
        self._take_in()
        return dict(zip(self._names, map(tuple, self._ends.T.tolist()), strict=True))

    def _take_in(self) -> None:
        if self._waiting:
            low, high = _extremes(self._leaves, self._waiting)
            self._ends = np.stack([np.fmin(self._ends[0], low), np.fmax(self._ends[1], high)])
        self._waiting = []


def outside(spec: ObservationSpec, ranges: Ranges, observations: Observations) -> dict[str, float]:
    """Return each input that is beyond its range, with its value."""
    found = {}
    extremes = _extremes(_with_ranges(spec), [observations]).T.tolist()
    for (name, (low, high)), (least, most) in zip(ranges.items(), extremes, strict=True):
        if least < low or most > high:
            found[name] = most if low <= least else least
    return found


def _with_ranges(spec: ObservationSpec) -> list[Leaf]:
    return [
        leaf
        for leaf in spec.leaves
        if leaf.holds != "edges"
        and (leaf.kind != "image" or leaf.is_table or leaf.group)
        and math.prod(leaf.shape) // (leaf.rows if leaf.group else 1) <= _MOST_ENTRIES
    ]


def _column_names(leaf: Leaf) -> list[str]:
    name = leaf.name.removeprefix("obs.")
    count = math.prod(leaf.shape) // leaf.rows - bool(leaf.holds)
    return [f"{name}[:, {column}]" for column in range(count)]


def _extremes(leaves: Sequence[Leaf], batches: Sequence[Observations]) -> np.ndarray:
    ends = [np.zeros((2, 0))]
    for leaf in leaves:
        arrays = [batch[leaf.name] for batch in batches]
        values = np.concatenate(arrays) if arrays[1:] else arrays[0]
        if leaf.group:
            values = np.moveaxis(values, 1 + leaf.row_axis, 1)
            values = values.reshape(values.shape[0] * values.shape[1], -1)
            values = values[values[:, -1] > 0, :-1] if leaf.holds else values
        values = values.reshape(len(values), math.prod(values.shape[1:]))
        if len(values):
            ends.append(np.stack([np.fmin.reduce(values), np.fmax.reduce(values)]))
        else:
            ends.append(np.full((2, values.shape[1]), [[np.inf], [-np.inf]]))
    return np.concatenate(ends, 1)
