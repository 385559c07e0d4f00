"""From a Gymnasium action space to numbered actions."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from softq_torch.errors import UserError
from softq_torch.spaces.actions import (
    MAX_ACTIONS,
    MOST_ENTRIES,
    ActionSpec,
    FactoredActions,
    StagedActions,
)
from softq_torch.spaces.stages import CHOICES

_FINE_VALUES = CHOICES**3
_MOST_WHOLE_NUMBERS = 1 << 48  # float64 holds each of them


def actions_of(space: spaces.Space, bins: int | None, env_id: str) -> ActionSpec:
    """List the combinations if they are few enough, and else number each dimension."""
    leaves: list[spaces.Space] = []
    form = _form(space, leaves, env_id)
    widths = [math.prod(leaf.shape or ()) for leaf in leaves if isinstance(leaf, spaces.Box)]
    if bins and not widths:
        raise UserError(
            f"env.action_bins={bins} is for Box actions; {env_id} has {space}. Drop it."
        )
    # These are for the heads that list their values, which do best with few.
    given, bins = bins, bins or {1: 9, 2: 5, 3: 3, 4: 3, 5: 3}.get(sum(widths), 5)
    sizes = [size for leaf in leaves for size in _sizes(leaf, bins)]
    if not sizes or len(sizes) * max(sizes) > MOST_ENTRIES:
        raise UserError(
            f"{env_id} has {len(sizes):,} action dimensions of up to {max(sizes, default=0):,} "
            f"values, and their product must be from 1 to {MOST_ENTRIES:,}. Split a large "
            "dimension into digits with a wrapper in env.wrappers, or lower env.action_bins."
        )
    choices = [values for leaf in leaves for values in _choices(leaf, bins)]
    if "start" in form:
        actions = FactoredActions.of(choices, space.shape or (), space.dtype, None)
    else:
        actions = FactoredActions.of(choices, (len(sizes),), float if widths else int, form)
    counts, *others = zip(*(own for leaf in leaves for own in _ranges(leaf, given)), strict=True)
    staged = StagedActions(actions.table[:0], actions.form, counts, actions.shape, *others)
    is_listed = len(sizes) == 1 or math.prod(sizes) <= MAX_ACTIONS
    can_be_staged = widths or len(sizes) > 1
    return replace(
        actions.listed() if is_listed else actions, staged=staged if can_be_staged else None
    )


def _form(space: spaces.Space, leaves: list[spaces.Space], env_id: str) -> dict[str, Any]:
    match space:
        case spaces.Tuple():
            return {"tuple": [_form(part, leaves, env_id) for part in space.spaces]}
        case spaces.Dict():
            return {"dict": [[k, _form(part, leaves, env_id)] for k, part in space.spaces.items()]}
        case spaces.Box() if not space.is_bounded():
            raise UserError(
                f"{env_id} has unbounded actions, {space}, and an amount is chosen within bounds. "
                "Give the Box those that make sense, or add them with "
                "'env.wrappers=[{_target_:softq_torch.envs.BoundActions,low:0,high:100}]'."
            )
        case spaces.Box() | spaces.Discrete() | spaces.MultiDiscrete() | spaces.MultiBinary():
            start = sum(math.prod(leaf.shape or ()) for leaf in leaves)
            leaves.append(space)
            shape = [int(side) for side in space.shape or ()]
            return {"start": start, "shape": shape, "dtype": str(space.dtype)}
    raise UserError(
        f"{env_id} has actions that cannot be listed, {space}. Use a wrapper in env.wrappers to "
        "make them Discrete, MultiDiscrete, MultiBinary or a bounded Box, nested as you like."
    )


def _ranges(space: spaces.Space, bins: int | None) -> list[tuple[int, float, float, bool, bool]]:
    """Return the fields of ``StagedActions`` for each dimension, its count first."""
    if not isinstance(space, spaces.Box):
        return [(len(v), int(v[0]), int(v[-1]), True, False) for v in _choices(space, 0)]
    is_whole, found = space.low.dtype.kind != "f", []
    for low, high in zip(space.low.ravel().tolist(), space.high.ravel().tolist(), strict=True):
        is_exact = (is_whole and high - low < _MOST_WHOLE_NUMBERS) or low == high
        found.append(
            (bins or (int(high - low) + 1 if is_exact else _FINE_VALUES), low, high, is_whole, True)
        )
    return found


def _sizes(space: spaces.Space, bins: int) -> list[int]:
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        return np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec).tolist()
    return [bins if isinstance(space, spaces.Box) else 2] * math.prod(space.shape or ())


def _choices(space: spaces.Space, bins: int) -> list[np.ndarray]:
    """Return the values that each dimension can take."""
    if isinstance(space, spaces.Box):
        values = np.linspace(space.low.ravel(), space.high.ravel(), bins, axis=-1)
        return list(values.astype(space.dtype))
    sizes = _sizes(space, bins)
    starts = np.broadcast_to(np.ravel(getattr(space, "start", 0)), len(sizes)).tolist()
    return [np.arange(start, start + size) for start, size in zip(starts, sizes, strict=True)]
