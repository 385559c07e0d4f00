"""Actions by number: one for the whole action, or one for each of its dimensions."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from softq_torch.spaces.stages import Stages

MAX_ACTIONS = 4096  # combinations that are listed
_MOST_OTHERS = 4  # actions beside those that number a table's rows
MOST_ENTRIES = 1 << 20  # of a mask, or of a network's outputs


@dataclass(frozen=True, eq=False)
class ActionSpec:
    """``table[i]`` holds the values of action ``i``. The last dimension varies fastest.

    For a Tuple or a Dict the values are in one row, and ``form`` says how to nest them.
    """

    table: np.ndarray
    form: Mapping[str, Any] | None = None
    # The same space for a staged head, where this comes from a space that can have one.
    staged: "StagedActions | None" = field(default=None, kw_only=True, repr=False)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "ActionSpec":
        table = np.array(stored["table"], dtype=stored["dtype"])
        if "lows" in stored:
            names = "sizes", "shape", "lows", "highs", "is_whole", "is_amount"
            return StagedActions(table, stored["form"], *(tuple(stored[name]) for name in names))
        if "sizes" in stored:
            return FactoredActions(table, stored["form"], (*stored["sizes"],), (*stored["shape"],))
        return cls(table, stored.get("form"))

    def to_dict(self) -> dict[str, Any]:
        return {"table": self.table.tolist(), "dtype": str(self.table.dtype), "form": self.form}

    @cached_property
    def sizes(self) -> list[int]:
        """The number of values in each dimension."""
        sizes = [len(np.unique(column)) for column in self.table.reshape(len(self), -1).T]
        return sizes if math.prod(sizes) == len(self) else [len(self)]  # a Box with no width

    @property
    def index_shape(self) -> tuple[int, ...]:
        """The shape of one action's number."""
        return ()

    @property
    def dimensions(self) -> int:
        """How many numbers an action has."""
        return math.prod(self.index_shape)

    @property
    def row_starts(self) -> np.ndarray:
        """Where each row of choices starts, among a mask's or a network's entries."""
        return np.zeros(1, int)

    def can_number(self, rows: int) -> bool:
        """Whether these could be one for each row, with a few more or one fewer."""
        is_discrete = (
            self.table.ndim == 1
            and self.table.dtype.kind in "iu"
            and not (self.staged or self.index_shape or self.form)
        )
        return is_discrete and -1 <= len(self) - rows <= _MOST_OTHERS

    def resized(self, change: int) -> "ActionSpec":
        """Return Discrete actions for a table with that many more rows."""
        return ActionSpec(self.table[0] + np.arange(len(self) + change)) if change else self

    def numbered_like(self, other: "ActionSpec") -> "ActionSpec":
        """Return this space with the other's kind of head, if it can have that."""
        if isinstance(other, StagedActions):
            return self.staged or self
        return self.factored() if other.index_shape else self

    def listed(self) -> "ActionSpec":
        return self

    def factored(self) -> "ActionSpec":
        """Return it with a number for each dimension, if it has several."""
        if len(self.sizes) == 1:
            return self
        choices = [np.unique(column) for column in self.table.reshape(len(self), -1).T]
        return FactoredActions.of(choices, self.table.shape[1:], self.table.dtype, self.form)

    def values(self, indices: np.ndarray) -> np.ndarray:
        """Return a new array of the values of these actions."""
        return self.table.take(indices, 0)

    def batch(self, indices: np.ndarray) -> Any:
        """Return actions as a vector env takes them."""
        return _nested(self.form, self.values(indices)) if self.form else self.values(indices)

    def at(self, index: Any) -> Any:
        """Return an action as the env takes it."""
        action = self.batch(np.asarray(index))
        return action if self.form or action.ndim else action.item()

    def flat(self, action: Any) -> Any:
        """Return an action, as the env takes it, in the form that :meth:`indices` takes a row."""
        return np.concatenate(list(_unnested(self.form, action))) if self.form else action

    def indices(self, actions: np.ndarray) -> np.ndarray:
        """Return the number of each of the env's actions, or -1. A Box action gets the nearest."""
        if self.table.dtype.kind == "U":
            numbers = {word: number for number, word in enumerate(self.table.tolist())}
            return np.array([numbers.get(word, -1) for word in actions.tolist()])
        rows = self.table.reshape(len(self), -1).astype(float)
        distinct, inverse = np.unique(
            actions.reshape(len(actions), -1), axis=0, return_inverse=True
        )
        found = np.full(len(distinct), -1)
        for position, action in enumerate(distinct if distinct.shape[1] == rows.shape[1] else ()):
            distances = np.abs(rows - action).sum(1)
            if distances.min() == 0 or self.table.dtype.kind == "f":
                found[position] = distances.argmin()
        return found[inverse.ravel()]

    def entries(self, indices: np.ndarray) -> np.ndarray:
        """Return where ``N`` actions stand in a mask, ``[N, rows]``."""
        return indices.reshape(len(indices), -1) + self.row_starts

    def draw(self, rng: np.random.Generator, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a legal action for each mask, and its log-probability. ``[N, 0]`` allows all."""
        counts = np.diff([*self.row_starts, len(self)])
        if masks.shape[1]:
            counts = np.add.reduceat(masks, self.row_starts, 1, int)
        counts = np.broadcast_to(counts, (len(masks), self.dimensions))
        numbers = rng.integers(counts)
        if masks.shape[1]:
            rows = zip(np.split(masks, self.row_starts[1:], 1), numbers.T, strict=True)
            numbers = np.stack([(row.cumsum(1) > k[:, None]).argmax(1) for row, k in rows], 1)
        return numbers.reshape(len(masks), *self.index_shape), -np.log(counts).sum(1)

    def __len__(self) -> int:
        """The number of a mask's entries."""
        return len(self.table)


@dataclass(frozen=True, eq=False)
class FactoredActions(ActionSpec):
    """``table`` holds each dimension's values, end to end. An action's number is ``[D]``."""

    counts: tuple[int, ...] = ()
    shape: tuple[int, ...] = ()

    @classmethod
    def of(
        cls, choices: Sequence[Any], shape: tuple[int, ...], dtype: Any, form: Any
    ) -> "FactoredActions":
        table = np.concatenate([np.asarray(values, dtype) for values in choices])
        return cls(table, form, tuple(map(len, choices)), shape)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"sizes": self.sizes, "shape": list(self.shape)}

    @cached_property
    def sizes(self) -> list[int]:
        return list(self.counts)

    @property
    def index_shape(self) -> tuple[int, ...]:
        return (len(self.counts),)

    @cached_property
    def row_starts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    def listed(self) -> ActionSpec:
        combinations = list(itertools.product(*np.split(self.table, self.row_starts[1:])))
        table = np.array(combinations, self.table.dtype)
        return ActionSpec(table.reshape(len(table), *self.shape), self.form)

    def factored(self) -> ActionSpec:
        return self

    def values(self, indices: np.ndarray) -> np.ndarray:
        return self.table[indices + self.row_starts].reshape(*indices.shape[:-1], *self.shape)

    def indices(self, actions: np.ndarray) -> np.ndarray:
        columns = actions.reshape(len(actions), -1).T
        if len(columns) != len(self.counts):
            return np.full((len(actions), len(self.counts)), -1)
        pairs = zip(np.split(self.table, self.row_starts[1:]), columns, strict=True)
        return np.stack([_nearest(values, column) for values, column in pairs], 1)


@dataclass(frozen=True, eq=False)
class StagedActions(FactoredActions):
    """Each dimension has evenly spaced values, which may be too many for ``table``: it is empty."""

    lows: tuple[float, ...] = ()
    highs: tuple[float, ...] = ()
    is_whole: tuple[bool, ...] = ()
    is_amount: tuple[bool, ...] = ()  # neighbouring values are alike

    def to_dict(self) -> dict[str, Any]:
        names = "lows", "highs", "is_whole", "is_amount"
        return super().to_dict() | {name: list(getattr(self, name)) for name in names}

    @cached_property
    def stages(self) -> Stages:
        return Stages(self.counts, self.is_amount)

    @cached_property
    def grid(self) -> np.ndarray:
        """The lowest values, the highest and the steps between two, ``[3, D]``."""
        lows, highs = np.array([self.lows, self.highs], float)
        return np.stack([lows, highs, (highs - lows) / np.maximum(np.array(self.counts) - 1, 1)])

    def listed(self) -> ActionSpec:
        return ActionSpec(
            self.values(np.indices(self.counts).reshape(self.dimensions, -1).T), self.form
        )

    def factored(self) -> ActionSpec:
        if self.dimensions == 1:
            return self.listed()
        rows = self._flat_values(np.arange(max(self.counts))[:, None]).T
        choices = [row[:count] for row, count in zip(rows, self.counts, strict=True)]
        return FactoredActions.of(choices, self.shape, self.table.dtype, self.form)

    def values(self, indices: np.ndarray) -> np.ndarray:
        values = self._flat_values(indices).astype(self.table.dtype)
        return values.reshape((*indices.shape[:-1], *self.shape))

    def indices(self, actions: np.ndarray) -> np.ndarray:
        given, (lows, _, steps) = actions.reshape(len(actions), -1), self.grid
        if given.shape[1] != self.dimensions:
            return np.full((len(actions), self.dimensions), -1)
        lasts = np.array(self.counts) - 1
        nearest = ((given - lows) / np.where(steps, steps, 1)).round().clip(0, lasts).astype(int)
        return np.where(self.is_whole & (self._flat_values(nearest) != given), -1, nearest)

    def __len__(self) -> int:
        return sum(self.counts)

    def _flat_values(self, indices: np.ndarray) -> np.ndarray:
        lows, highs, steps = self.grid
        values = np.where(indices + 1 < self.counts, lows + indices * steps, highs)
        return np.where(self.is_whole, np.trunc(values), values)


def _nearest(values: np.ndarray, column: np.ndarray) -> np.ndarray:
    places = np.searchsorted((values[1:].astype(float) + values[:-1]) / 2, column)
    return places if values.dtype.kind == "f" else np.where(values[places] == column, places, -1)


def _nested(form: Mapping[str, Any], values: np.ndarray) -> Any:
    if "tuple" in form:
        return tuple(_nested(part, values) for part in form["tuple"])
    if "dict" in form:
        return {key: _nested(part, values) for key, part in form["dict"]}
    own = values[..., form["start"] : form["start"] + math.prod(form["shape"])]
    return own.astype(form["dtype"]).reshape((*values.shape[:-1], *form["shape"]))[()]


def _unnested(form: Mapping[str, Any], action: Any) -> Iterator[np.ndarray]:
    if "start" in form:
        yield np.reshape(action, math.prod(form["shape"]))
    for key, part in [*enumerate(form.get("tuple", ())), *form.get("dict", ())]:
        yield from _unnested(part, action[key])
