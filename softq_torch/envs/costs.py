"""Costs beside the reward: from ``info``, from a sixth value, or from a vector reward's parts."""

from collections.abc import Iterable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from softq_torch.envs.foreign import plain
from softq_torch.envs.info import as_summand, find
from softq_torch.errors import BadValueError

SIXTH = "cost"


def costs_in(info: Any, names: Iterable[str]) -> np.ndarray:
    """A step that lacks a name costs 0."""
    costs = []
    for name in names:
        given = find(info, name)[0]
        if (cost := 0.0 if given is None else as_summand(given)) is None:
            problem = f"{given!r:.60} as info[{name!r}], which has a limit"
            raise BadValueError(problem, "Give one finite number.")
        costs.append(cost)
    return np.array(costs, np.float32)


class CostInInfo(gym.Wrapper):
    """Safety-Gymnasium's step gives the cost as the third of six values."""

    def step(self, action: Any) -> Any:
        result: Any = self.env.step(action)
        if len(result) != 6:
            return result
        observation, reward, cost, terminated, truncated, info = result
        return observation, reward, terminated, truncated, {**(info or {}), SIXTH: cost}


def with_cost_in_info(env: gym.Env) -> gym.Env:
    """Gymnasium's own wrappers take five values, so it goes beneath those."""
    if isinstance(env, gym.Wrapper) and type(env).__module__.startswith("gymnasium."):
        env.env = with_cost_in_info(env.env)
        return env
    return CostInInfo(env)


class WeightedReward(gym.Wrapper):
    """``info`` gets each part as ``reward_N``, and its negative, for a limit, as ``penalty_N``."""

    def __init__(self, env: gym.Env, weights: Sequence[float]) -> None:
        super().__init__(env)
        self._weights = np.array(weights, float)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        parts = np.ravel(plain(reward))
        if parts.shape != self._weights.shape or parts.dtype.kind not in "biuf":
            raise BadValueError(
                f"the reward {reward!r:.60}, which is not {len(self._weights)} numbers",
                "Give env.reward_weights one weight for each part.",
            )
        info = dict(info or {})
        for number, part in enumerate(parts.astype(float).tolist()):
            info |= {f"reward_{number}": part, f"penalty_{number}": -part}
        return observation, float(parts @ self._weights), terminated, truncated, info
