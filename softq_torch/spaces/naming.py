"""What a user calls each number of an observation or of an action."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from softq_torch.spaces.actions import ActionSpec, StagedActions
from softq_torch.spaces.leaves import Leaf
from softq_torch.spaces.observations import ObservationSpec


class Dimension(NamedTuple):
    name: str  # empty for an action that is one bare number
    choices: Mapping[Any, str]  # each value with its name. An amount has none.


def input_names(spec: ObservationSpec, declared: Sequence[str] = ()) -> dict[str, list[str]]:
    """Return a name for each entry but a picture's. ``declared`` serves if it has one for each."""
    sizes = [math.prod(leaf.shape) // spec.frames for leaf in spec.leaves]
    starts, names = np.cumsum([0, *sizes]), {}
    for leaf, start, size in zip(spec.leaves, starts, sizes, strict=False):
        if leaf.kind == "image" and not (leaf.is_table or leaf.is_board):
            continue
        own = list(declared[start : start + size])
        if not len(declared) == len(set(declared)) == sum(sizes):
            own = _entries(_path(leaf), leaf.shape[spec.frames > 1 :])
        ages = [f" ({age} step{'s' * (age > 1)} ago)" * bool(age) for age in range(spec.frames)]
        names[leaf.name] = [name + age for age in reversed(ages) for name in own]
    return names


def action_dimensions(actions: ActionSpec, declared: Sequence[str] = ()) -> list[Dimension]:
    """Return those of ``actions.values``. ``declared`` names them, or the only one's values."""
    choices = _choices(actions)
    if actions.form:
        names = list(_in_form(actions.form, ()))
    else:
        names = [f"action[{place}]" for place in range(len(choices))] if choices[1:] else [""]
    words = [{value: str(value) for value in own} for own in choices]
    if len(choices) == 1 and len(declared) == len(set(declared)) == len(choices[0]) > 1:
        words = [dict(zip(choices[0], declared, strict=True))]
    elif len(declared) == len(set(declared)) == len(choices):
        names = list(declared)
    return [Dimension(*pair) for pair in zip(names, words, strict=True)]


def _choices(actions: ActionSpec) -> list[list[Any]]:
    if isinstance(actions, StagedActions):
        ranges = zip(actions.lows, actions.highs, actions.is_amount, strict=True)
        return [[] if is_amount else list(range(int(a), int(b) + 1)) for a, b, is_amount in ranges]
    if actions.index_shape:
        columns = np.split(actions.table, actions.row_starts[1:])
    else:
        columns = list(actions.table.reshape(len(actions), -1).T)
    distinct = [list(dict.fromkeys(column.tolist())) for column in columns]
    if actions.table.dtype.kind != "f":
        return distinct
    return [[] if any(value % 1 for value in own) else list(map(int, own)) for own in distinct]


def _in_form(form: Mapping[str, Any], path: tuple[Any, ...]) -> Iterator[str]:
    if "start" in form:
        yield from _entries(_joined("action", path), form["shape"])
    for key, part in [*enumerate(form.get("tuple", ())), *form.get("dict", ())]:
        yield from _in_form(part, (*path, key))


def _path(leaf: Leaf) -> str:
    return _joined("obs", leaf.path)


def _joined(root: str, path: Sequence[Any]) -> str:
    """A Dict's key needs no root before it, and a Tuple's number does."""
    keys = list(map(str, path))
    return ".".join(keys if path and isinstance(path[0], str) else [root, *keys])


def _entries(name: str, shape: Sequence[int]) -> list[str]:
    if math.prod(shape) == 1:
        return [name]
    return [f"{name}[{', '.join(map(str, place))}]" for place in np.ndindex(*shape)]
