"""Finding where an env gives its action masks."""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from softq_torch.envs.foreign import plain
from softq_torch.errors import BadValueError
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.masks import allowed, flat, is_nested
from softq_torch.spaces.observations import MASK

log = logging.getLogger(__name__)

# Where a mask is looked for, in order: a source and a name in it.
Place = tuple[Any, str]
_SURE: list[Place] = [
    *((source, name) for name in (MASK, "action_masks") for source in ("observation", "info")),
    ("method", "action_masks"),
]
_IF_IT_FITS: list[Place] = [("observation", "mask"), ("info", "mask")]


def named_place(setting: str) -> Place | None:
    """Return the place that ``env.action_mask`` names, if it is neither ``auto`` nor ``off``."""
    source, _, name = setting.partition(".")
    return ({"obs": "observation"}.get(source, source), name) if name else None


def describe(place: Place) -> str:
    source, name = place
    return f"the env's {name}()" if source == "method" else f"{source}[{name!r}]"


def find(env: gym.Env, observation: Any, info: Any, actions: ActionSpec) -> Place | None:
    for place in _SURE:
        if look_up(place, env, observation, info) is not None:
            return place
    for place in _IF_IT_FITS:
        if (given := look_up(place, env, observation, info)) is not None:
            with suppress(BadValueError):
                if allowed(given, actions).any() and np.isin(flat(given), (0, 1)).all():
                    return place
    return None


def look_up(place: Place, env: Any, observation: Any, info: Any) -> Any:
    """Return the mask as the env gives it, or None."""
    source, name = place
    if source != "method":
        holder = observation if source == "observation" else info
        return plain(holder.get(name)) if isinstance(holder, Mapping) else None
    found = env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None
    return plain(found() if callable(found) else found)


def warn_if_ambiguous(place: Place, given: Any, actions: ActionSpec) -> None:
    sizes = actions.sizes
    if len(sizes) > 1 and sum(sizes) == math.prod(sizes) and not isinstance(given, tuple):
        split = place[0] == "method" or is_nested(given)
        log.warning(
            f"The mask in {describe(place)} could be for each dimension or for each combination, "
            f"and is read as for each {'dimension' if split else 'combination'}. A tuple of masks "
            "is always for each dimension, and a flat array in info for each combination."
        )
