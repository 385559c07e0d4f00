"""Action masks, from wherever and in whatever form an env gives them."""

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from softq_torch.envs.actions import ActionSpec
from softq_torch.envs.observations import MASK
from softq_torch.errors import BadValueError

log = logging.getLogger(__name__)

# Where a mask is looked for, in order: a source and a name in it.
Place = tuple[Any, str]
_SURE: list[Place] = [
    *((source, name) for name in (MASK, "action_masks") for source in ("observation", "info")),
    ("method", "action_masks"),
]
_IF_IT_FITS: list[Place] = [("observation", "mask"), ("info", "mask")]
_OR_OFF = "If it is no action mask, set env.action_mask=off."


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
                if allowed(given, actions).any() and np.isin(_flat(given), (0, 1)).all():
                    return place
    return None


def look_up(place: Place, env: Any, observation: Any, info: Any) -> Any:
    """Return the mask as the env gives it, or None."""
    source, name = place
    if source != "method":
        holder = observation if source == "observation" else info
        return holder.get(name) if isinstance(holder, Mapping) else None
    found = env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None
    return found() if callable(found) else found


def allowed(given: Any, actions: ActionSpec, by_dimension: bool = False) -> np.ndarray:
    """Return a boolean for each action, from one for each action or for each dimension's values.

    Two dimensions of two have four of either. A flat mask then has one for each action, unless
    ``by_dimension``.
    """
    values, sizes = _flat(given), actions.sizes
    if values.dtype != bool and not (values >= 0).all():
        raise BadValueError(
            f"an action mask with {values[~(values >= 0)][0]} in it",
            f"Give 1 for a legal action and 0 for the others. {_OR_OFF}",
        )
    values = values.astype(bool)
    splits = len(values) == sum(sizes)
    if actions.index_shape and not (splits and _may_be_split(given, sizes, by_dimension)):
        raise BadValueError(
            f"an action mask of {len(values)} entries, where a factored head takes one for each "
            f"value of each dimension, {sum(sizes)} in all",
            f"A mask of combinations needs network.actions=joint. {_OR_OFF}",
        )
    if actions.index_shape:
        return values
    if len(values) == len(actions) and not (splits and (by_dimension or _is_nested(given))):
        return values
    if not splits:
        of_dimensions = f", or {' + '.join(map(str, sizes))} for the dimensions" * (len(sizes) > 1)
        raise BadValueError(
            f"an action mask of {len(values)} entries",
            f"Give one for each of the {len(actions)} actions{of_dimensions}. {_OR_OFF}",
        )
    first, *others = np.split(values, np.cumsum(sizes[:-1], dtype=int))
    for other in others:
        first = np.logical_and.outer(first, other).ravel()
    return first


def require_a_legal_action(masks: np.ndarray, final: np.ndarray, actions: ActionSpec) -> None:
    if not (fine := np.logical_or.reduceat(masks, actions.row_starts, 1).all(1) | final).all():
        raise BadValueError(
            "an action mask with no legal action, in a state that is not final",
            f"End the episode there, or allow an action that passes. {_OR_OFF}",
            int(fine.argmin()),
        )


def warn_if_ambiguous(place: Place, given: Any, actions: ActionSpec) -> None:
    sizes = actions.sizes
    if len(sizes) > 1 and sum(sizes) == math.prod(sizes) and not isinstance(given, tuple):
        split = place[0] == "method" or _is_nested(given)
        log.warning(
            f"The mask in {describe(place)} could be for each dimension or for each combination, "
            f"and is read as for each {'dimension' if split else 'combination'}. A tuple of masks "
            "is always for each dimension, and a flat array in info for each combination."
        )


def _may_be_split(given: Any, sizes: list[int], by_dimension: bool) -> bool:
    return sum(sizes) != math.prod(sizes) or by_dimension or _is_nested(given)


def _is_nested(given: Any) -> bool:
    return hasattr(given, "__len__") and len(given) > 1 and np.iterable(given[0])


def _flat(given: Any) -> np.ndarray:
    def parts(item: Any) -> Iterator[np.ndarray]:
        if isinstance(item, list | tuple) and any(map(np.iterable, item)):
            for part in item:
                yield from parts(part)
        else:
            yield np.ravel(item)

    values = given.ravel() if isinstance(given, np.ndarray) else np.concatenate(list(parts(given)))
    if values.dtype.kind not in "biuf":
        raise BadValueError(
            f"the action mask {given!r:.60}", f"Give numbers or booleans. {_OR_OFF}"
        )
    return values
