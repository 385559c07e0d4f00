"""The arrays that an observation is made of, and finding them in a space."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from gymnasium import spaces

from softq_torch.errors import BadValueError
from softq_torch.spaces import lists
from softq_torch.spaces.pictures import is_table, spatial_axes
from softq_torch.spaces.words import folded

log = logging.getLogger(__name__)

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
    group: str | None = None  # of things in no order: the name of the first part with their rows
    row_axis: int = 0  # along which those things are
    may_have_order: bool = False  # it was only guessed that they have none
    holds: Literal["items", "stacked", "nodes", "edges"] | None = None  # of a list: see lists.py
    parts: tuple["Leaf", ...] = ()  # of each of that list's rows
    words: tuple[str, ...] = ()  # of a category that a log names: the word of each number

    @property
    def rows(self) -> int:
        return self.shape[self.row_axis]

    @cached_property
    def name(self) -> str:
        return ".".join(["obs", *map(str, self.path), *["edges"] * (self.holds == "edges")])

    @cached_property
    def _dtype(self) -> np.dtype:
        return np.dtype(self.dtype)

    @property
    def compact_dtype(self) -> str:
        """The smallest that holds every valid value."""
        if self.kind == "categorical":
            ends = np.min_scalar_type(int(min(self.low))), np.min_scalar_type(int(max(self.high)))
            return str(np.promote_types(*ends))
        is_small = self.is_board and self._dtype.kind == "f" and not self.is_wide
        return "int8" if is_small else self.dtype

    def pick(self, observation: Any) -> Any:
        try:
            for key in self.path:
                observation = observation[key]
            return lists.table_of(self, observation) if self.holds else observation
        except (LookupError, TypeError):
            raise BadValueError(f"an observation with no '{self.name}'", _MEND) from None

    def pick_each(self, observations: Any) -> Any:
        """Return its part of each observation in a vector env's batch."""
        if not self.holds:
            return np.atleast_1d(self.pick(observations))
        return [lists.table_of(self, own) for own in replace(self, holds=None).pick(observations)]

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
            return lists.padded(self, given, shape[0])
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
        words = list(map(folded, self.words))
        if (word := folded(str(given))) not in words:
            remedy = f"The log had: {', '.join(self.words):.200}."
            raise BadValueError(
                f"{word!r:.60} in '{self.name}', which is no word of the log", remedy
            )
        return np.array(words.index(word))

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
            require_finite(batch, f"observation ('{self.name}')")


def require_finite(batch: np.ndarray, what: str) -> None:
    if np.count_nonzero(np.isfinite(batch)) < batch.size:  # in half the time of all()
        where = tuple(np.argwhere(~np.isfinite(batch))[0])
        raise BadValueError(
            f"a non-finite {what}, {batch[where]}",
            "Mend the env, or replace such values with a wrapper in env.wrappers.",
            where[0],
        )


def _stored_dtype(space: spaces.Box, is_picture: bool) -> str:
    """float32 cannot tell two seconds of a timestamp apart, so it must wait for the scaling."""
    dtype = space.low.dtype
    if dtype in (np.uint8, np.bool_):
        return str(dtype)
    is_long = (
        dtype.kind in "iu"
        and max(-float(space.low.min(initial=0)), space.high.max(initial=0)) > 2**24
    )
    return "float64" if (dtype == np.float64 or is_long) and not is_picture else "float32"


def lists_in(space: spaces.Space, path: tuple[str | int, ...] = ()) -> Iterator[Leaf]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        for key, part in parts:
            yield from lists_in(part, (*path, key))
    elif isinstance(space, spaces.Sequence | spaces.Graph):
        yield from leaves_of(space, path, 1)


def _row_parts(space: spaces.Space) -> tuple[Leaf, ...]:
    parts = (part for part in leaves_of(space, (), 1) if not part.holds)
    return tuple(
        p
        if p.kind == "categorical"
        else Leaf(p.path, "vector", p.shape, "float64" if p.dtype == "float64" else "float32")
        for p in parts
    )


def _list(path: tuple[str | int, ...], holds: Any, parts: tuple[Leaf, ...]) -> Leaf:
    """A trial of the env gives it its rows."""
    dtype = "float64" if any(part.dtype == "float64" for part in parts) else "float32"
    shape = 0, lists.ENDS * (holds == "edges") + lists.width_of(parts) + 1
    return Leaf(
        path,
        "vector",
        shape,
        dtype,
        group=".".join(["obs", *map(str, path)]),
        holds=holds,
        parts=parts,
    )


def leaves_of(space: spaces.Space, path: tuple[str | int, ...], frames: int) -> Iterator[Leaf]:
    shape = (frames,) * (frames > 1) + tuple(map(int, space.shape or ()))

    def each_entry(values: Any) -> tuple[float, ...]:
        return tuple(np.ravel(values).tolist()) * frames

    match space:
        case spaces.Dict():
            for key, part in space.spaces.items():
                yield from leaves_of(part, (*path, key), frames)
        case spaces.Tuple():
            for index, part in enumerate(space.spaces):
                yield from leaves_of(part, (*path, index), frames)
        case spaces.Discrete() | spaces.MultiDiscrete():
            high = space.start + (space.n if isinstance(space, spaces.Discrete) else space.nvec) - 1
            yield Leaf(
                path, "categorical", shape, "int64", each_entry(space.start), each_entry(high)
            )
        case spaces.MultiBinary():
            yield from leaves_of(spaces.Box(0, 1, space.shape, np.uint8), path, frames)
        case spaces.Box() if not space.low.size:
            pass
        case spaces.Sequence() if frames == 1 and (parts := _row_parts(space.feature_space)):
            yield _list(path, "stacked" if space.stack else "items", parts)
        case spaces.Graph() if frames == 1 and (parts := _row_parts(space.node_space)):
            yield _list(path, "nodes", parts)
            yield _list(path, "edges", _row_parts(space.edge_space) if space.edge_space else ())
        case spaces.Box():
            axes = spatial_axes(shape)
            dtype = _stored_dtype(space, is_picture=bool(axes) and not is_table(space))
            if axes:
                yield Leaf(path, "image", shape, dtype, spatial_axes=axes, is_table=is_table(space))
            else:
                low, high = (each_entry(x.astype(float)) for x in (space.low, space.high))
                yield Leaf(path, "vector", shape, dtype, low, high)
        case _ if path:
            name = ".".join(map(str, path))
            log.warning(
                f"The observation's '{name}' is left out: {type(space).__name__} is no array."
            )
