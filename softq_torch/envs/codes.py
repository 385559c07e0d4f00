"""Telling a board of codes from a picture: a 3 for a door is not between a wall and a key."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from softq_torch.envs import registry
from softq_torch.spaces.leaves import Leaf

MOST_CODES = 16
_MOST_CELLS = 4096


def with_codes(leaf: Leaf, env: gym.Env, seen: Sequence[Any]) -> Leaf:
    """Note the range of a Box that holds whole numbers, and whether it has the marks of a board."""
    space = leaf.pick(env.observation_space)
    if not isinstance(space, gym.spaces.Box):
        return leaf
    values = np.array([leaf.pick(observation) for observation in seen], float)
    if (values != values.round()).any() or values.shape[1:] != space.shape:
        return leaf
    low, high = float(space.low.min()), float(space.high.max())
    leaf = replace(leaf, is_wide=low < -128 or high > 127)
    is_declared = high - low < MOST_CODES and low <= values.min() and values.max() <= high
    if not is_declared:  # a byte's whole range, say, so the values must tell
        low = min(values.min(), 0)
        high = low + MOST_CODES - 1
    if values.max() > high or low < -MOST_CODES or high > 100:
        return leaf
    counts: tuple[int, ...] = (int(high - low) + 1,)
    known = registry.code_counts(env)
    if known and space.shape[-1:] == (len(known),) and (values < known).all():
        counts = known
    # Zeros and ones are one-hot already.
    is_varied = high - low > 1 if is_declared else values.max() - values.min() > 1
    is_grid = sum(side > 1 for side in space.shape) > 1 and space.low.size <= _MOST_CELLS
    is_board = bool(is_varied and is_grid and space.low.dtype.kind in "iu")
    return replace(leaf, first_code=int(low), code_counts=counts, is_board=is_board)
