"""Telling a picture from a table of figures."""

import numpy as np
from gymnasium import spaces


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
