"""Deciding which Boxes are things in no order, and joining those of one length."""

from collections.abc import Collection
from dataclasses import replace

from softq_torch.errors import UserError
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.leaves import Leaf
from softq_torch.spaces.lists import MOST_ROWS
from softq_torch.spaces.observations import FEWEST_THINGS, ObservationSpec


def with_groups(
    spec: ObservationSpec, actions: ActionSpec, named: Collection[str], free: Collection[str]
) -> ObservationSpec:
    """The ``named`` parts are sets, and the ``free`` ones are if the actions number them."""
    boxes = [leaf for leaf in spec.leaves if can_be_a_set(leaf) and spec.frames == 1]
    if named and spec.frames > 1:
        raise UserError("A set has no stack of frames. Use network.memory=true in its place.")
    axes = {leaf.name: _row_axis(leaf, actions) for leaf in boxes}
    chosen = [leaf for leaf in boxes if leaf.name in named]
    if spec.numbered is None:
        plain = [x for x in boxes if x.name in free and _is_plain(x, axes[x.name], actions)]
        chosen += _of_one_length(plain, axes, actions)
    groups: dict[int, str] = {}
    leaves = {leaf.name: leaf for leaf in spec.leaves}
    for leaf in chosen:
        rows = leaf.shape[axes[leaf.name]]
        if rows > MOST_ROWS:
            raise UserError(
                f"'{leaf.name}' has {rows:,} rows, and a set's limit is {MOST_ROWS:,}. Keep those "
                "that matter, with a wrapper in env.wrappers."
            )
        group = groups.setdefault(rows, leaf.name)
        may_have_order = leaf.name not in named
        leaves[leaf.name] = Leaf(
            leaf.path, "vector", leaf.shape, leaf.dtype,
            group=group, row_axis=axes[leaf.name], may_have_order=may_have_order,
        )  # fmt: skip
    fitting = sorted(filter(actions.can_number, groups), key=lambda rows: abs(rows - len(actions)))
    numbered = spec.numbered or (groups[fitting[0]] if fitting else None)
    return replace(spec, leaves=tuple(leaves.values()), numbered=numbered)


def can_be_a_set(leaf: Leaf) -> bool:
    return leaf.kind != "categorical" and not leaf.holds and len(leaf.shape) in (1, 2)


def _row_axis(leaf: Leaf, actions: ActionSpec) -> int:
    fitting = [axis for axis, side in enumerate(leaf.shape) if actions.can_number(side)]
    return min(fitting, key=lambda axis: abs(leaf.shape[axis] - len(actions)), default=0)


def _is_plain(leaf: Leaf, axis: int, actions: ActionSpec) -> bool:
    rows, is_picture = leaf.shape[axis], leaf.kind == "image" and not leaf.is_table
    if is_picture or leaf.is_board or axis in leaf.sliding_axes:
        return False
    # Among few actions, a length that is nearly their number is too often chance.
    is_near = FEWEST_THINGS * abs(rows - len(actions)) <= rows
    return rows >= FEWEST_THINGS and is_near and actions.can_number(rows)


def _of_one_length(plain: list[Leaf], axes: dict[str, int], actions: ActionSpec) -> list[Leaf]:
    """One vector alone is no table: as likely, its entries are the state's different gauges."""
    lengths = {leaf.shape[axes[leaf.name]] for leaf in plain}
    tables = []
    for rows in lengths:
        alike = [leaf for leaf in plain if leaf.shape[axes[leaf.name]] == rows]
        has_two_axes = any(len(leaf.shape) == 2 and min(leaf.shape) > 1 for leaf in alike)
        if has_two_axes or len(alike) > 1:
            tables.append((not has_two_axes, abs(rows - len(actions)), rows, alike))
    return min(tables, key=lambda table: table[:3])[-1] if tables else []
