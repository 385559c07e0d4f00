"""Gymnasium-Robotics' form of an env with goals, and what a step would earn for another goal."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

ACHIEVED, DESIRED = "achieved_goal", "desired_goal"


def has_goals(env: gym.Env) -> bool:
    space = env.observation_space
    if not (isinstance(space, gym.spaces.Dict) and {ACHIEVED, DESIRED} <= space.spaces.keys()):
        return False
    return space[ACHIEVED].shape == space[DESIRED].shape is not None and env.has_wrapper_attr(
        "compute_reward"
    )


def outcomes(
    env: gym.Env, base: gym.Env, recipe: Any, achieved: np.ndarray, desired: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return each pair's reward, and whether it terminates, if the env can say that."""
    rewards = _for_each(env.get_wrapper_attr("compute_reward"), achieved, desired)
    if env.has_wrapper_attr("compute_terminated"):
        with suppress(NotImplementedError):
            ends = _for_each(env.get_wrapper_attr("compute_terminated"), achieved, desired)
            return rewards.astype(float), ends.astype(bool)
    return rewards.astype(float), None


def _for_each(method: Callable[..., Any], achieved: np.ndarray, desired: np.ndarray) -> np.ndarray:
    """Not every env's method takes a batch. The replay keeps no info, so each gets an empty one."""
    with suppress(TypeError, ValueError, LookupError, AttributeError):
        whole = np.asarray(method(achieved, desired, np.array([{}] * len(achieved))))
        if whole.shape == (len(achieved),) and whole[-1] == method(achieved[-1], desired[-1], {}):
            return whole
    return np.array(
        [np.asarray(method(*pair, {})).item() for pair in zip(achieved, desired, strict=True)]
    )
