"""The names that an env has for its actions, and for the entries of its observation."""

from collections.abc import Mapping
from contextlib import suppress
from enum import EnumType
from typing import Any

import gymnasium as gym

from softq_torch.envs.foreign import layers_of


def action_names(env: gym.Env) -> tuple[str, ...]:
    """Return one for each value of a Discrete space, one for each dimension of another, or none."""
    if declared := _declared(env, "action_names"):
        return declared
    bare = layers_of(env)[-1]
    if isinstance(members := getattr(bare, "actions", None), EnumType):  # as in MiniGrid
        return tuple(members.__members__)
    with suppress(AttributeError):
        return tuple(map(str, bare.get_action_meanings()))  # as in Atari
    return ()


def observation_names(env: gym.Env) -> tuple[str, ...]:
    """Return one for each entry of a Box, or none."""
    return _declared(env, "observation_names")


def _declared(env: gym.Env, key: str) -> tuple[str, ...]:
    """The outermost layer that says it wins, in an attribute or in its ``metadata``."""
    for layer in layers_of(env):
        metadata: Any = getattr(layer, "metadata", None)
        names = getattr(layer, key, metadata.get(key) if isinstance(metadata, Mapping) else None)
        if isinstance(names, list | tuple):
            return tuple(map(str, names))
    return ()
