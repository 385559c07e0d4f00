"""Any supported observation space, seen as a flat dictionary of named arrays."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, Literal

import numpy as np
from gymnasium import spaces

from softq_torch.errors import BadValueError, UserError
from softq_torch.spaces import lists
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.pictures import is_table, spatial_axes

log = logging.getLogger(__name__)

MASK = "action_mask"
# Beside an observation's arrays: a memory's state before it was seen, and the state after.
MEMORY, RECALLED = "state", "recalled"
CHOSEN = "chosen"  # likewise: the choices of a staged action, which its later rows depend on
# A game's observation has what an agent sees and that agent's number, and beside it its status.
SEEN, AGENT, AGENT_NUMBER, STATUS = "seen", "agent", "obs.agent", "status"
Observations = dict[str, np.ndarray]

FEWEST_THINGS = 5  # a shorter table is taken for a set only if the user says so

_MEND = "Correct the space, or what the env returns."


class Status(IntEnum):
    PLAYING = 0
    TERMINATED = 1
    TRUNCATED = 2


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
        if (word := str(given).strip()) not in self.words:
            remedy = f"The log had: {', '.join(self.words):.200}."
            raise BadValueError(
                f"{word!r:.60} in '{self.name}', which is no word of the log", remedy
            )
        return np.array(self.words.index(word))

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


@dataclass(frozen=True)
class ObservationSpec:
    """The arrays of an observation, and where its action mask comes from."""

    leaves: tuple[Leaf, ...]
    mask_source: Literal["observation", "info", "method"] | None = None
    mask_name: str = MASK
    frames: int = 1  # with more, they are each leaf's first axis
    numbered: str | None = None  # the group whose rows the actions number
    agents: tuple[str, ...] = ()  # of a game, by their numbers

    @classmethod
    def from_space(
        cls, space: spaces.Space, mask_in_info: bool = False, frames: int = 1, masks: bool = True
    ) -> "ObservationSpec":
        """With ``masks``, an entry ``action_mask`` is the mask, and no part of the observation."""
        in_space = masks and isinstance(space, spaces.Dict) and MASK in space.spaces
        if isinstance(space, spaces.Dict) and in_space:
            space = spaces.Dict([item for item in space.spaces.items() if item[0] != MASK])
        leaves = tuple(_leaves(space, (), frames))
        if not leaves:
            raise UserError(
                f"The observation space {space} holds no numbers of a fixed shape. "
                "Turn it into a Box with a wrapper in env.wrappers."
            )
        source: Any = "observation" if in_space else "info" if mask_in_info else None
        return cls(leaves, source, frames=frames)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "ObservationSpec":
        def restored(value: Any) -> Any:
            if isinstance(value, Mapping):
                return Leaf(**{name: restored(field) for name, field in value.items()})
            return tuple(map(restored, value)) if isinstance(value, list | tuple) else value

        return cls(**{**stored, "leaves": restored(stored["leaves"])})

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def in_dtypes_of(self, other: "ObservationSpec") -> "ObservationSpec":
        """An agent keeps the precision that it was first trained in."""
        dtypes = {leaf.name: leaf.dtype for leaf in other.leaves}
        leaves = (replace(leaf, dtype=dtypes.get(leaf.name, leaf.dtype)) for leaf in self.leaves)
        return replace(self, leaves=tuple(leaves))

    def with_lists_of(
        self, other: "ObservationSpec", any_length: bool = False
    ) -> "ObservationSpec":
        """Keep the lists that an agent reads, with the room that it had for them, or more."""
        rooms = {leaf.name: leaf.rows for leaf in other.leaves if leaf.holds}

        def room(leaf: Leaf) -> int:
            if leaf.group != other.numbered or leaf.holds == "edges":
                return max(rooms[leaf.name], leaf.rows * any_length)
            return leaf.rows if any_length and self.numbered else rooms[leaf.name]

        leaves = (
            replace(leaf, shape=(room(leaf), leaf.shape[1])) if leaf.holds else leaf
            for leaf in self.leaves
            if not leaf.holds or leaf.name in rooms
        )
        return replace(self, leaves=tuple(leaves), numbered=other.numbered if rooms else None)

    def with_rows(
        self, rows: Mapping[str, int], actions: ActionSpec
    ) -> tuple["ObservationSpec", ActionSpec]:
        """Return both spaces where the named parts have that many rows."""

        def resized(leaf: Leaf) -> Leaf:
            axis, shape = leaf.row_axis, leaf.shape
            return replace(leaf, shape=(*shape[:axis], rows[leaf.name], *shape[axis + 1 :]))

        if self.numbered in rows:
            assert self.numbered is not None
            actions = actions.resized(rows[self.numbered] - self.groups()[self.numbered].rows)
        leaves = (resized(leaf) if leaf.name in rows else leaf for leaf in self.leaves)
        return replace(self, leaves=tuple(leaves)), actions

    def groups(self) -> dict[str, Leaf]:
        """Return the first part of each group of things, by its name."""
        return {leaf.name: leaf for leaf in self.leaves if leaf.group == leaf.name}

    def real_rows(self, observations: Observations, num_actions: int) -> np.ndarray | None:
        """Return which actions have a row, if they number those of a list."""
        if not (self.numbered and self.groups()[self.numbered].holds):
            return None
        real = observations[self.numbered][:, :num_actions, -1] > 0
        return np.pad(real, [(0, 0), (0, num_actions - real.shape[1])], constant_values=True)

    @property
    def has_image(self) -> bool:
        return any(leaf.kind == "image" for leaf in self.leaves)

    def layout(self, num_actions: int) -> dict[str, tuple[tuple[int, ...], str]]:
        """Return the shape and dtype of each array that :meth:`encode` gives, batch axis aside."""
        layout = {leaf.name: (leaf.shape, leaf.dtype) for leaf in self.leaves}
        return layout | ({MASK: ((num_actions,), "bool")} if self.mask_source else {})

    def example(self, rows: int, num_actions: int = 1) -> Observations:
        """Return a batch of valid observations, for tracing."""
        layout = self.layout(num_actions)
        arrays = {name: np.ones((rows, *shape), dtype) for name, (shape, dtype) in layout.items()}
        for leaf in self.leaves:
            if leaf.kind == "categorical":
                arrays[leaf.name][:] = np.reshape(leaf.low, leaf.shape)
            elif leaf.holds == "edges":
                arrays[leaf.name][..., : lists.ENDS] = 0
        return arrays

    def observation(self, arrays: Observations, row: int) -> Any:
        """Return one row as a user would give it."""
        root: dict[Any, Any] = {}
        for leaf in self.leaves:
            node, (*parents, last), value = root, ("obs", *leaf.path), arrays[leaf.name][row]
            for key in parents:
                node = node.setdefault(key, {})
            node[last] = leaf.words[value] if leaf.words else value
        return root["obs"]

    def encode(self, observation: Any, info: Mapping[str, Any]) -> Observations:
        """Flatten logged observations, whose mask already has an entry for each action."""
        arrays = {leaf.name: leaf.convert(leaf.pick(observation)) for leaf in self.leaves}
        source = observation if self.mask_source == "observation" else info
        if self.mask_source and MASK in source:
            arrays[MASK] = np.array(source[MASK], bool)
        return arrays


def require_finite(batch: np.ndarray, what: str) -> None:
    if not np.isfinite(batch).all():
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
        yield from _leaves(space, path, 1)


def _row_parts(space: spaces.Space) -> tuple[Leaf, ...]:
    parts = (part for part in _leaves(space, (), 1) if not part.holds)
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


def _leaves(space: spaces.Space, path: tuple[str | int, ...], frames: int) -> Iterator[Leaf]:
    shape = (frames,) * (frames > 1) + tuple(map(int, space.shape or ()))

    def each_entry(values: Any) -> tuple[float, ...]:
        return tuple(np.ravel(values).tolist()) * frames

    match space:
        case spaces.Dict():
            for key, part in space.spaces.items():
                yield from _leaves(part, (*path, key), frames)
        case spaces.Tuple():
            for index, part in enumerate(space.spaces):
                yield from _leaves(part, (*path, index), frames)
        case spaces.Discrete() | spaces.MultiDiscrete():
            high = space.start + (space.n if isinstance(space, spaces.Discrete) else space.nvec) - 1
            yield Leaf(
                path, "categorical", shape, "int64", each_entry(space.start), each_entry(high)
            )
        case spaces.MultiBinary():
            yield from _leaves(spaces.Box(0, 1, space.shape, np.uint8), path, frames)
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
