"""Bounds for a Box of actions that has none, or wider ones than make sense."""

from typing import Any

import gymnasium as gym
import numpy as np

from softq_torch.errors import UserError


class BoundActions(gym.Wrapper):
    """``low`` and ``high`` are each a number, or a list with one for each dimension."""

    def __init__(self, env: gym.Env, low: Any, high: Any) -> None:
        super().__init__(env)
        space = env.action_space
        if not isinstance(space, gym.spaces.Box):
            raise UserError(f"BoundActions is for a Box, and the actions are {space}. Drop it.")
        try:
            lows, highs = np.maximum(space.low, low), np.minimum(space.high, high)
            self.action_space = gym.spaces.Box(
                lows.astype(space.dtype),
                highs.astype(space.dtype),
                space.shape,
                space.low.dtype.type,
            )
        except (TypeError, ValueError):
            raise UserError(
                f"BoundActions: low={low} and high={high} are no range within {space}. Give each "
                "as a number, or as a list with one for each dimension."
            ) from None
