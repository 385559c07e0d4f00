"""What random play says of lists, tables and boards of codes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from softq_torch.envs import registry
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.errors import UserError
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.leaves import MOST_ROWS, Leaf
from softq_torch.spaces.observation_spaces import lists_in
from softq_torch.spaces.observations import (
    FEWEST_ENTITIES,
    ObservationSpec,
)

_SPARE = 4  # times the longest list that was seen
_LEAST_ROOM = 32
MOST_CODES = 16
_MOST_CELLS = 4096


def with_room(
    spec: ObservationSpec,
    actions: ActionSpec,
    recipe: EnvRecipe,
    seen: Sequence[Any],
    masks: Sequence[np.ndarray],
) -> ObservationSpec:
    """Give each list its rows. ``masks`` go with the observations, and may be empty."""
    leaves, numbered = [], None
    for leaf in spec.leaves:
        if not leaf.holds:
            leaves.append(replace(leaf, sliding_axes=_sliding_axes(leaf, seen)))
            continue
        lengths = [len(leaf.pick(observation)) for observation in seen]
        rows = recipe.max_edges if leaf.holds == "edges" else recipe.max_rows
        if leaf.holds != "edges" and numbered is None and recipe.actions_pick_rows:
            picks = recipe.actions_pick_rows
            rows = rows or _rows_of_the_actions(actions, lengths, masks, picks is True)
            numbered = leaf.group if rows and actions.can_number(rows) else None
        is_steady = len(lengths) > 1 and min(lengths) == max(lengths) > 0
        rows = rows or (2 * lengths[0] if is_steady else max(_SPARE * max(lengths), _LEAST_ROOM))
        if max(lengths) > MOST_ROWS:
            raise UserError(
                f"'{leaf.name}' of {recipe.id} has {max(lengths):,} rows, and the limit is "
                f"{MOST_ROWS:,}. Keep those that matter, with a wrapper in env.wrappers."
            )
        leaves.append(replace(leaf, shape=(min(rows, MOST_ROWS), leaf.shape[1])))
    return replace(spec, leaves=tuple(leaves), numbered=numbered)


def shortest_list(space: spaces.Space, observation: Any, actions: ActionSpec) -> int | None:
    """Return the length of the shortest list that has rows, if the actions could number them."""
    if not actions.can_number(len(actions)):
        return None
    lengths = (len(leaf.pick(observation)) for leaf in lists_in(space) if leaf.holds != "edges")
    return min(filter(None, lengths), default=None)


def _rows_of_the_actions(
    actions: ActionSpec, lengths: Sequence[int], masks: Sequence[np.ndarray], is_declared: bool
) -> int | None:
    """An action that is legal beyond the list's end is one of the others, such as waiting."""
    if not actions.can_number(len(actions)):
        return None
    pairs = zip(lengths, masks, strict=False)
    beyond = [n + int(mask[n:].argmax()) for n, mask in pairs if mask[n:].any()]
    rows = min(beyond, default=len(actions))
    fills = min(lengths) == rows or (rows >= FEWEST_ENTITIES and _SPARE * max(lengths) >= rows)
    is_plain = max(lengths) <= rows and (is_declared or fills or any(map(len, masks)))
    return rows if is_plain and actions.can_number(rows) else None


def _sliding_axes(leaf: Leaf, seen: Sequence[Any]) -> tuple[int, ...]:
    """Return the axes along which each observation is the last one, moved on by a step."""
    if leaf.kind == "categorical" or len(leaf.shape) > 2 or len(seen) < 2:
        return ()
    values = [leaf.convert(leaf.pick(observation)) for observation in seen]
    if any(own.shape != leaf.shape for own in values):  # a stack of frames, or the env's fault
        return ()

    def slides(axis: int) -> bool:
        rows = np.moveaxis(np.array(values), 1 + axis, 1).reshape(len(seen), leaf.shape[axis], -1)
        before, after = rows[:-1], rows[1:]
        moves = [(after[:, :-1] == before[:, 1:]), (after[:, 1:] == before[:, :-1])]
        changes = (after != before).mean((0, 1)) > 0.5
        return any((changes & (same.mean((0, 1)) > 0.9)).any() for same in moves)

    return tuple(a for a, side in enumerate(leaf.shape) if side > 2 and slides(a))


def with_codes(leaf: Leaf, env: gym.Env, seen: Sequence[Any]) -> Leaf:
    """Note the range of a Box that holds whole numbers, and whether it has the marks of a board."""
    space = leaf.pick(env.observation_space)
    if not isinstance(space, gym.spaces.Box):
        return leaf
    values = np.array([leaf.pick(observation) for observation in seen], float)
    if (values != values.round()).any() or values.shape[1:] != space.shape:
        return leaf
    low, high = float(space.low.min()), float(space.high.max())
    leaf = replace(leaf, is_wide=low < -128 or high > 127)
    is_declared = high - low < MOST_CODES and low <= values.min() and values.max() <= high
    if not is_declared:  # a byte's whole range, say, so the values must tell
        low = min(values.min(), 0)
        high = low + MOST_CODES - 1
    if values.max() > high or low < -MOST_CODES or high > 100:
        return leaf
    counts: tuple[int, ...] = (int(high - low) + 1,)
    known = registry.code_counts(env)
    if known and space.shape[-1:] == (len(known),) and (values < known).all():
        counts = known
    # Zeros and ones are one-hot already.
    is_varied = high - low > 1 if is_declared else values.max() - values.min() > 1
    is_grid = sum(side > 1 for side in space.shape) > 1 and space.low.size <= _MOST_CELLS
    is_board = bool(is_varied and is_grid and space.low.dtype.kind in "iu")
    return replace(leaf, first_code=int(low), code_counts=counts, is_board=is_board)
