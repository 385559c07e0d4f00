"""Finding the arrays in an observation space."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from softq_torch.errors import UserError
from softq_torch.spaces.leaves import ENDS, Leaf, width_of

log = logging.getLogger(__name__)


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
        case spaces.Sequence() if frames == 1 and (parts := _row_parts(space.feature_space, path)):
            yield _list(path, "stacked" if space.stack else "items", parts)
        case spaces.Graph() if frames == 1 and (parts := _row_parts(space.node_space, path)):
            yield _list(path, "nodes", parts)
            yield _list(
                path,
                "edges",
                () if space.edge_space is None else _row_parts(space.edge_space, path),
            )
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


def lists_in(space: spaces.Space, path: tuple[str | int, ...] = ()) -> Iterator[Leaf]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        for key, part in parts:
            yield from lists_in(part, (*path, key))
    elif isinstance(space, spaces.Sequence | spaces.Graph):
        yield from leaves_of(space, path, 1)


def _require_arrays(space: spaces.Space, path: tuple[str | int, ...]) -> None:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        for key, part in parts:
            _require_arrays(part, (*path, key))
    elif not isinstance(
        space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary
    ):
        name = ".".join(map(str, ("obs", *path)))
        raise UserError(
            f"A row of a Sequence or a Graph must have a fixed shape, and '{name}' has a "
            f"{type(space).__name__} in each. Pad it into a Box, make it a list of its own, or "
            "take it out, with a wrapper in env.wrappers."
        )


def _row_parts(space: spaces.Space, path: tuple[str | int, ...]) -> tuple[Leaf, ...]:
    _require_arrays(space, path)
    parts = leaves_of(space, (), 1)
    return tuple(
        p
        if p.kind == "categorical"
        else Leaf(p.path, "vector", p.shape, "float64" if p.dtype == "float64" else "float32")
        for p in parts
    )


def _list(path: tuple[str | int, ...], holds: Any, parts: tuple[Leaf, ...]) -> Leaf:
    """A trial of the env gives it its rows."""
    dtype = "float64" if any(part.dtype == "float64" for part in parts) else "float32"
    shape = 0, ENDS * (holds == "edges") + width_of(parts) + 1
    return Leaf(
        path,
        "vector",
        shape,
        dtype,
        group=".".join(["obs", *map(str, path)]),
        holds=holds,
        parts=parts,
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


def spatial_axes(shape: tuple[int, ...], any_size: bool = False) -> tuple[int, ...]:
    """Return the height and width axes if the shape could be an image's."""
    if len(shape) == 2:
        return (0, 1) if any_size or min(shape) >= 8 else ()
    if len(shape) not in (3, 4):  # the fourth axis is a stack of frames
        return ()
    first, middle, last = shape[-3:]
    channels_last = first == middle or (middle != last and last <= first)
    height = len(shape) - (3 if channels_last else 2)
    return (height, height + 1) if any_size or min(shape[height : height + 2]) >= 5 else ()


def is_table(space: spaces.Box) -> bool:
    """Return whether one frame lacks the marks of a picture.

    Doubt goes to the table: a picture that is read as one learns slowly, and a table that is read
    as a picture not at all.
    """
    axes = spatial_axes(space.shape)
    if not axes:  # only the stack of frames has an image's shape
        return True
    height, width = (space.shape[axis] for axis in axes)
    bounds = np.stack([space.low, space.high]).astype(float)
    spatial = tuple(axis + 1 for axis in axes)
    if (bounds.min(spatial) != bounds.max(spatial)).any():
        return True
    if np.abs(bounds).max() > 255:  # a depth map or a standardised picture is large
        return min(height, width) < 32 or (len(space.shape) == 2 and height != width)
    if space.low.dtype.kind != "f" or len(space.shape) > 2:
        return False
    return height != width and min(height, width) < 16
