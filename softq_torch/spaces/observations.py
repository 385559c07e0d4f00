"""Any supported observation space, seen as a flat dictionary of named arrays."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from gymnasium import spaces

from softq_torch.errors import BadValueError, UserError
from softq_torch.spaces.pictures import is_table, spatial_axes

log = logging.getLogger(__name__)

MASK = "action_mask"
# Beside an observation's arrays: a memory's state before it was seen, and the state after.
MEMORY, RECALLED = "state", "recalled"
CHOSEN = "chosen"  # likewise: the choices of a staged action, which its later rows depend on
Observations = dict[str, np.ndarray]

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

    @cached_property
    def name(self) -> str:
        return ".".join(["obs", *map(str, self.path)])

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
        except (LookupError, TypeError):
            raise BadValueError(f"an observation with no '{self.name}'", _MEND) from None
        return observation

    def convert(self, given: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """Return a copy in this leaf's dtype, since an env may reuse its arrays."""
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
            return tuple(value) if isinstance(value, list) else value

        leaves = (Leaf(**{k: restored(v) for k, v in leaf.items()}) for leaf in stored["leaves"])
        return cls(**{**stored, "leaves": tuple(leaves)})

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def in_dtypes_of(self, other: "ObservationSpec") -> "ObservationSpec":
        """An agent keeps the precision that it was first trained in."""
        dtypes = {leaf.name: leaf.dtype for leaf in other.leaves}
        leaves = (replace(leaf, dtype=dtypes.get(leaf.name, leaf.dtype)) for leaf in self.leaves)
        return replace(self, leaves=tuple(leaves))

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
        return arrays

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
