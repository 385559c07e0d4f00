"""Stacking an env's latest frames."""

import numpy as np


def stacked(earlier: np.ndarray | None, newest: np.ndarray, count: int) -> np.ndarray:
    """Return ``[count, ...]``, oldest first. With no earlier stack, the newest frame fills it."""
    if earlier is None:
        return np.repeat(newest[None], count, 0)
    return np.concatenate([earlier[1:], newest[None]])
