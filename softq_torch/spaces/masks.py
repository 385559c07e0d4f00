"""Action masks, in whatever form they are given."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from softq_torch.errors import BadValueError
from softq_torch.spaces.actions import ActionSpec

_OR_OFF = "If it is no action mask, set env.action_mask=off."


def allowed(given: Any, actions: ActionSpec, by_dimension: bool = False) -> np.ndarray:
    """Return a boolean for each action, from one for each action or for each dimension's values.

    Two dimensions of two have four of either. A flat mask then has one for each action, unless
    ``by_dimension``.
    """
    values, sizes = flat(given), actions.sizes
    if values.dtype != bool and not (values >= 0).all():
        raise BadValueError(
            f"an action mask with {values[~(values >= 0)][0]} in it",
            f"Give 1 for a legal action and 0 for the others. {_OR_OFF}",
        )
    values = values.astype(bool)
    splits = len(values) == sum(sizes)
    if actions.index_shape and not (splits and _may_be_split(given, sizes, by_dimension)):
        raise BadValueError(
            f"an action mask of {len(values)} entries, where this head takes one for each "
            f"value of each dimension, {sum(sizes)} in all",
            f"A mask of combinations needs network.actions=joint. {_OR_OFF}",
        )
    if actions.index_shape:
        return values
    if len(values) == len(actions) and not (splits and (by_dimension or is_nested(given))):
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


def fits(given: Any, actions: ActionSpec) -> bool:
    return len(flat(given)) in (len(actions), sum(actions.sizes))


def require_a_legal_action(masks: np.ndarray, final: np.ndarray, actions: ActionSpec) -> None:
    if not (fine := np.logical_or.reduceat(masks, actions.row_starts, 1).all(1) | final).all():
        raise BadValueError(
            "an action mask with no legal action, in a state that is not final",
            f"End the episode there, or allow an action that passes. {_OR_OFF}",
            int(fine.argmin()),
        )


def _may_be_split(given: Any, sizes: list[int], by_dimension: bool) -> bool:
    is_plain = len(sizes) == 1 or sum(sizes) != math.prod(sizes)
    return is_plain or by_dimension or is_nested(given)


def is_nested(given: Any) -> bool:
    return hasattr(given, "__len__") and len(given) > 1 and np.iterable(given[0])


def flat(given: Any) -> np.ndarray:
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
