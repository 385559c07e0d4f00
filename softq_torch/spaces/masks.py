"""Action masks, in whatever form they are given."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from softq_torch.errors import BadValueError
from softq_torch.spaces.actions import ActionSpec, StagedActions

_OR_OFF = "If it is no action mask, set env.action_mask=off."


def allowed(given: Any, actions: ActionSpec, by_dimension: bool = False) -> np.ndarray:
    """Return a boolean for each action, from one for each action or for each dimension's values.

    Two dimensions of two have four of either. A flat mask then has one for each action, unless
    ``by_dimension``.
    """
    if actions.form and (whole := _for_every_part(given, actions)) is not None:
        given, by_dimension = whole, True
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
    if actions.form and _for_every_part(given, actions) is not None:
        return True
    return len(flat(given)) in (len(actions), sum(actions.sizes))


def dead_ends(masks: np.ndarray, actions: ActionSpec) -> np.ndarray:
    """Return for each mask which of its rows allow nothing, ``[N, rows]``."""
    return ~np.logical_or.reduceat(masks, actions.row_starts, 1)


def opened(masks: np.ndarray, actions: ActionSpec) -> np.ndarray:
    """Return the masks with every value allowed in a row that allows none."""
    sizes = np.diff([*actions.row_starts, masks.shape[1]])
    return masks | np.repeat(dead_ends(masks, actions), sizes, 1)


def _for_every_part(given: Any, actions: ActionSpec) -> list[np.ndarray] | None:
    """Fill in a mask of a Dict or Tuple action that leaves out some parts, such as its amounts."""
    assert actions.form is not None
    sizes = actions.sizes
    if len(sizes) != _width(actions.form):
        return None
    if isinstance(given, Mapping) or (isinstance(given, tuple | list) and _has_a_gap(given)):
        try:
            return list(_parts(given, actions.form, sizes))
        except (TypeError, ValueError, LookupError):
            raise BadValueError(
                f"the action mask {given!r:.60}, whose parts are not the action's",
                f"Give a mask or None for each part. {_OR_OFF}",
            ) from None
    staged = actions if isinstance(actions, StagedActions) else actions.staged
    pairs = list(zip(sizes, staged.is_amount if staged else _amounts(actions), strict=True))
    choices = [size for size, is_amount in pairs if not is_amount]
    if not 0 < len(choices) < len(sizes) or len(values := flat(given)) != sum(choices):
        return None
    own = iter(np.split(values, np.cumsum(choices)))
    return [np.ones(size) if is_amount else next(own) for size, is_amount in pairs]


def _amounts(actions: ActionSpec) -> list[bool]:
    """A stored list of actions no longer has its space, but its form has each part's dtype."""
    assert actions.form is not None
    return [
        np.dtype(part["dtype"]).kind == "f"
        for part in _leaves(actions.form)
        for _ in range(math.prod(part["shape"]))
    ]


def _has_a_gap(given: Any) -> bool:
    if isinstance(given, tuple | list):
        return any(map(_has_a_gap, given))
    return given is None or isinstance(given, Mapping)


def _parts(given: Any, form: Mapping[str, Any], sizes: list[int]) -> Iterator[np.ndarray]:
    if "start" in form:
        count = sum(sizes[form["start"] : form["start"] + math.prod(form["shape"])])
        yield np.ones(count) if given is None else flat(given).reshape(count)
    elif "tuple" in form:
        for own, part in zip(given or [None] * len(form["tuple"]), form["tuple"], strict=True):
            yield from _parts(own, part, sizes)
    else:
        if (given or {}).keys() - {key for key, _ in form["dict"]}:
            raise KeyError
        for key, part in form["dict"]:
            yield from _parts((given or {}).get(key), part, sizes)


def _leaves(form: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    if "start" in form:
        yield form
    for part in [*form.get("tuple", ()), *(part for _, part in form.get("dict", ()))]:
        yield from _leaves(part)


def _width(form: Mapping[str, Any]) -> int:
    return sum(math.prod(part["shape"]) for part in _leaves(form))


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
