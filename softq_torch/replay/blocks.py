"""Working on arrays that may be too large to copy."""

from collections.abc import Iterator

import numpy as np

_BLOCK_BYTES = 1 << 21


def blocks(count: int, row_bytes: int) -> Iterator[slice]:
    """Cut ``count`` rows into stretches that are small enough to copy."""
    size = max(_BLOCK_BYTES // max(row_bytes, 8), 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def blocks_of(array: np.ndarray) -> Iterator[slice]:
    return blocks(len(array), array[:1].nbytes)


def resize(arrays: dict[str, np.ndarray], name: str, count: int) -> None:
    """Cut an array to ``count`` rows, or add rows of zeros.

    This is in place if ``arrays`` holds the only reference, which NumPy checks.
    """
    array = arrays.pop(name)
    shape = count, *array.shape[1:]
    try:
        array = np.ascontiguousarray(array)
        array.resize(shape)
    except ValueError:
        shared, array = array[:count], np.zeros(shape, array.dtype)
        array[: len(shared)] = shared
    arrays[name] = array


def insert(
    arrays: dict[str, np.ndarray], name: str, before: np.ndarray, rows: np.ndarray | int = 0
) -> None:
    """Do as ``np.insert`` does for sorted positions, with no second copy of the array."""
    moving = list(blocks_of(arrays[name]))
    resize(arrays, name, len(arrays[name]) + len(before))
    array = arrays[name]
    for block in reversed(moving):
        old = np.arange(block.start, block.stop)
        first, last = np.searchsorted(before, [block.start, block.stop])
        shifts = first + np.bincount(before[first:last] - block.start, minlength=len(old)).cumsum()
        array[old + shifts] = array[block].copy()
    array[before + np.arange(len(before))] = rows


def select(arrays: dict[str, np.ndarray], name: str, kept: np.ndarray) -> None:
    """Keep the rows where ``kept`` is true, with no second copy of the array."""
    count = 0
    for block in blocks_of(arrays[name]):
        rows = arrays[name][block][kept[block]]
        arrays[name][count : count + len(rows)] = rows
        count += len(rows)
    resize(arrays, name, count)


def reorder(array: np.ndarray, order: np.ndarray) -> None:
    """Put the rows in ``order``, copying an eighth of each row at a time."""
    table = array.reshape(len(array), -1)
    width = max(table.shape[1] // 8, 1)
    for start in range(0, table.shape[1], width):
        table[:, start : start + width] = table[order, start : start + width]
