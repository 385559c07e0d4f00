"""The arrays that an observation is made of.

A Sequence or a Graph is a list: a padded table, whose last column is 1 in a real row.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from softq_torch.errors import BadValueError
from softq_torch.spaces.words import NO_WORD, OTHER_WORDS, folded

MOST_ROWS = 65_536
ENDS = 2  # an edge's first columns: the rows of the nodes that it leads from and to
_MEND = "Correct the space, or what the env returns."


@dataclass(frozen=True)
class Leaf:
    """One array inside an observation."""

    path: tuple[str | int, ...]
    kind: Literal["vector", "image", "categorical"]
    shape: tuple[int, ...]
    dtype: str
    low: tuple[float, ...] = ()  # of each entry of a vector, or the first category of each entry
    high: tuple[float, ...] = ()  # likewise, inclusive
    spatial_axes: tuple[int, ...] = ()  # of an image; the other axes are channels
    is_table: bool = False  # it has an image's shape, but its entries have scales of their own
    has_background: bool = False  # an image from which the mean image is taken away
    first_code: int = 0  # of a Box of small whole numbers
    code_counts: tuple[int, ...] = ()  # of such a Box: one for all, or along its last axis
    is_board: bool = False  # those numbers are read as categories
    is_wide: bool = False  # its space allows numbers that a byte cannot hold
    sliding_axes: tuple[int, ...] = ()  # along which it is a window of the latest steps
    group: str | None = None  # of entities in no order: the name of the first part with their rows
    row_axis: int = 0  # along which those entities are
    may_have_order: bool = False  # it was only guessed that they have none
    order_in_context: bool = False  # and that order is read together with all other parts
    holds: Literal["items", "stacked", "nodes", "edges"] | None = None  # of a list
    parts: tuple["Leaf", ...] = ()  # of each of that list's rows
    words: tuple[str, ...] = ()  # of a category that a log names: the word of each number
    columns: tuple[str, ...] = ()  # of a vector that a log's columns make up
    missing: tuple[int, ...] = ()  # the entries that may be NaN

    @property
    def rows(self) -> int:
        return self.shape[self.row_axis]

    @cached_property
    def name(self) -> str:
        return ".".join(["obs", *map(str, self.path), *["edges"] * (self.holds == "edges")])

    @cached_property
    def _dtype(self) -> np.dtype:
        return np.dtype(self.dtype)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {folded(word): number for number, word in enumerate(self.words)}

    @property
    def compact_dtype(self) -> str:
        """The smallest that holds every valid value."""
        if self.kind == "categorical":
            ends = np.min_scalar_type(int(min(self.low))), np.min_scalar_type(int(max(self.high)))
            return str(np.promote_types(*ends))
        is_small = self.is_board and self._dtype.kind == "f" and not self.is_wide
        return "int8" if is_small else self.dtype

    @property
    def may_be_missing(self) -> np.ndarray:
        return np.isin(np.arange(math.prod(self.shape)), self.missing).reshape(self.shape)

    def pick(self, observation: Any) -> Any:
        try:
            for key in self.path:
                observation = observation[key]
            return _table_of(self, observation) if self.holds else observation
        except (LookupError, TypeError):
            raise BadValueError(f"an observation with no '{self.name}'", _MEND) from None

    def pick_each(self, observations: Any) -> Any:
        """Return its part of each observation in a vector env's batch."""
        if not self.holds:
            return np.atleast_1d(self.pick(observations))
        return [_table_of(self, own) for own in replace(self, holds=None).pick(observations)]

    def takes(self, shape: tuple[int, ...]) -> bool:
        """A set may have any number of rows."""
        sides = zip(shape, self.shape, strict=False)
        differing = {axis for axis, (given, own) in enumerate(sides) if given != own}
        return len(shape) == len(self.shape) and differing <= (
            {self.row_axis} if self.group else set()
        )

    def convert(self, given: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """Return a copy in this leaf's dtype, since an env may reuse its arrays."""
        if self.words:
            return self._numbered(np.asarray(given))
        if self.holds and shape:
            return _padded(self, given, shape[0])
        if type(given) is np.ndarray and given.shape == shape and given.dtype == self._dtype:
            return given.copy()
        try:
            values = np.array(given)
            if values.dtype.kind not in "biuf":
                values = values.astype(float)
        except (TypeError, ValueError):
            raise BadValueError(
                f"'{self.name}' as {given!r:.60}, which is no array", _MEND
            ) from None
        if shape is not None and values.shape != shape:
            raise BadValueError(
                f"'{self.name}' with shape {values.shape}, where its space has {shape}",
                f"{_MEND} Pad what runs short.",
            )
        if values.dtype == self.dtype or self._dtype.kind == "f":
            return values.astype(self.dtype, copy=False)
        with np.errstate(invalid="ignore"):
            converted = values.astype(self.dtype)
        if (changed := converted != values).any():
            raise BadValueError(
                f"{values[changed][0]} in '{self.name}', which its {self.dtype} cannot hold",
                "Make that space a float32 Box.",
            )
        return converted

    def _numbered(self, given: np.ndarray) -> np.ndarray:
        is_missing = given.size == 1 and (given.item() in (None, "") or given != given)
        word = NO_WORD if is_missing else folded(str(given))
        if (number := self._numbers.get(word, self._numbers.get(OTHER_WORDS))) is None:
            remedy = f"The log had: {', '.join(self.words):.200}."
            raise BadValueError(
                f"{word!r:.60} in '{self.name}', which is no word of the log", remedy
            )
        return np.array(number)

    def require_valid(self, batch: np.ndarray) -> None:
        """Refuse a category outside its range, a NaN or an infinity in ``[N, ...]``."""
        if self.kind == "categorical":
            rows = batch.reshape(len(batch), -1)
            if (outside := (rows < self.low) | (rows > self.high)).any():
                env, entry = np.argwhere(outside)[0]
                raise BadValueError(
                    f"{rows[env, entry]} in '{self.name}', where its space has "
                    f"{self.low[entry]} to {self.high[entry]}",
                    "Correct the space's start and size, or make it a Box.",
                    env,
                )
        elif self.is_board and self.dtype != "uint8":
            limit = 2.0**64 if self.is_wide else 128
            if (changed := batch.clip(-limit, limit - 1).round() != batch).any():
                raise BadValueError(
                    f"{batch[changed][0]} in '{self.name}', which is read as small codes",
                    "If it holds amounts, set network.read_as=vector.",
                    np.argwhere(changed)[0][0],
                )
        elif batch.dtype.kind == "f":
            if self.missing:
                batch = np.where(np.isnan(batch) & self.may_be_missing, 0, batch)
            require_finite(batch, f"observation ('{self.name}')")


def describe(leaf: Leaf) -> str:
    if leaf.holds:
        rows = {"edges": "edges", "nodes": "nodes"}.get(leaf.holds, "entities")
        return f"{leaf.name} as up to {leaf.rows:,} {rows}"
    if leaf.group:
        how = f"a set of {leaf.rows:,} entities" + ", its columns" * leaf.row_axis
    elif leaf.is_board:
        how = "a board of one-hot codes" + ", for convolutions" * (leaf.kind == "image")
    elif leaf.kind == "image":
        height, width = (leaf.shape[axis] for axis in leaf.spatial_axes)
        channels = math.prod(leaf.shape) // (height * width)
        how = f"a {height}x{width} image of {channels} channel{'s' * (channels > 1)}"
        how += ", each entry standardised" * leaf.is_table
    elif leaf.kind == "categorical":
        how = f"{int(sum(leaf.high) - sum(leaf.low)) + len(leaf.low):,} one-hot codes"
    else:
        how = f"a vector of {math.prod(leaf.shape):,}"
    return f"{leaf.name}{f' {list(leaf.shape)}' * bool(leaf.shape)} as {how}"


def require_finite(batch: np.ndarray, what: str) -> None:
    if np.count_nonzero(np.isfinite(batch)) < batch.size:  # in half the time of all()
        where = tuple(np.argwhere(~np.isfinite(batch))[0])
        raise BadValueError(
            f"a non-finite {what}, {batch[where]}",
            "Mend the env, or replace such values with a wrapper in env.wrappers.",
            where[0],
        )


def width_of(parts: Sequence[Leaf]) -> int:
    """Return the columns that a row's parts take, with each category one-hot."""
    return sum(
        int(sum(part.high) - sum(part.low)) + len(part.low)
        if part.kind == "categorical"
        else int(np.prod(part.shape))
        for part in parts
    )


def _table_of(leaf: Leaf, given: Any) -> np.ndarray:
    """Return the real rows of what the env gave for a list, or for a graph's nodes or edges."""
    columns = []
    if leaf.holds == "edges":
        nodes, given, links = given
        while isinstance(nodes, dict | tuple):  # each part has a row for each node
            nodes = next(iter(nodes.values() if isinstance(nodes, dict) else nodes))
        columns.append(_links(leaf, links, len(nodes)))
    elif leaf.holds == "nodes":
        given = given[0]
    for part in leaf.parts if not columns or len(columns[0]) else ():
        values = [part.pick(row) for row in given] if leaf.holds == "items" else part.pick(given)
        columns.append(_columns(leaf, part, values))
    if len({len(part) for part in columns}) > 1:
        raise BadValueError(f"'{leaf.name}' with parts of different lengths", "Give one for each.")
    if not len(columns[0]):
        return np.zeros((0, leaf.shape[1]), leaf.dtype)
    return np.concatenate([*columns, np.ones((len(columns[0]), 1))], 1, dtype=leaf.dtype)


def _padded(leaf: Leaf, table: np.ndarray, rows: int) -> np.ndarray:
    if len(table) > rows:
        key = "max_edges" if leaf.holds == "edges" else "max_rows"
        raise BadValueError(
            f"{len(table):,} rows in '{leaf.name}', where there is room for {rows:,}",
            f"Set env.{key} to the most that there can be, up to {MOST_ROWS:,}. With init_from, "
            "a new run goes on from this one's policy.",
        )
    whole = np.zeros((rows, table.shape[1]), table.dtype)
    whole[: len(table)] = table
    return whole


def _links(leaf: Leaf, given: Any, nodes: int) -> np.ndarray:
    links = np.asarray([] if given is None else given, int)
    if links.size and (links.shape[1:] != (ENDS,) or links.min() < 0 or links.max() >= nodes):
        raise BadValueError(
            f"edge_links in '{leaf.name}' that are not pairs of its {nodes} nodes",
            "Give an array [edges, 2] of the nodes' row numbers.",
        )
    return links.reshape(-1, ENDS)


def _columns(leaf: Leaf, part: Leaf, given: Any) -> np.ndarray:
    values = part.convert(given)
    if not values.size:
        return np.zeros((len(values), width_of([part])))
    if values.shape[1:] != part.shape:
        raise BadValueError(
            f"'{leaf.name}' with shape {values.shape}, where each row has {part.shape}",
            "Correct the space, or what the env returns.",
        )
    values = values.reshape(len(values), -1)
    if part.kind != "categorical":
        return values
    part.require_valid(values)
    ranges = zip(values.T, part.low, part.high, strict=True)
    return np.concatenate([own[:, None] == np.arange(a, b + 1) for own, a, b in ranges], 1)
