"""Deciding how a new agent reads each part of the observation."""

import logging
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from softq_torch.agent.settings import split
from softq_torch.config.schema import Config
from softq_torch.errors import UserError
from softq_torch.plan.samples import MOST_CODES
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.leaves import MOST_ROWS, Leaf, describe
from softq_torch.spaces.observation_spaces import spatial_axes
from softq_torch.spaces.observations import FEWEST_ENTITIES, ObservationSpec, Specs

log = logging.getLogger(__name__)

_CONVOLVED_SIDE = 8  # of a board


def reading_of(config: Config, specs: Specs) -> ObservationSpec:
    """Return the observation's parts as a new agent reads them."""
    network, (spec, actions) = config.network, specs
    # A user's network was written for these shapes, and one who names layers wants convolutions.
    keep_shapes = not is_ours(network) or bool(network.get("layers"))
    if network["_target_"].endswith(".TileCoding"):  # tiles lie over amounts
        keep_shapes |= any(leaf.is_board for leaf in spec.leaves)
    finds_sets = reads_entities(config) and not keep_shapes
    picks = config.env.actions_pick_rows
    spec = read_as(
        spec, split(network)[0].read_as, keep_shapes, actions, finds_sets and bool(picks)
    )
    spec = spec if picks else replace(spec, numbered=None)
    if picks is True and not spec.numbered:
        raise UserError(
            f"env.actions_pick_rows=true, but no table or list has about {len(actions):,} rows, "
            "one for each Discrete action. Name it with network.read_as=set, or set env.max_rows."
        )
    spec = replace(spec, reads_mask=bool(spec.mask_source) and is_ours(network))
    if spec.groups() and not reads_entities(config):
        raise UserError("A set of entities needs network=auto, and learner=replay or offline.")
    return with_backgrounds(spec) if is_ours(network) else spec


def reads_entities(config: Config) -> bool:
    return (
        config.network["_target_"].endswith(".networks.ConvNet") and "batch_size" in config.learner
    )


def readable(config: Config, spec: ObservationSpec) -> ObservationSpec:
    """Leave out the lists beside other parts, if this run's network cannot read them."""
    others = tuple(leaf for leaf in spec.leaves if not leaf.holds)
    if reads_entities(config) or len(others) in (0, len(spec.leaves)):
        return spec
    log.warning(f"{', '.join(spec.groups())} is left out: only network=auto reads a list.")
    return replace(spec, leaves=others, numbered=None)


def is_ours(network: Mapping[str, Any]) -> bool:
    return network["_target_"].startswith("softq_torch.networks.")


def read_as(
    spec: ObservationSpec,
    choice: str | Mapping[str, str],
    keep_shapes: bool,
    actions: ActionSpec | None = None,
    finds_sets: bool = False,
) -> ObservationSpec:
    """Apply ``network.read_as``. With ``keep_shapes``, auto leaves every image's shape as it is.

    A set needs the ``actions``, and auto takes a table for one only with ``finds_sets``.
    """
    names = [leaf.name for leaf in spec.leaves]
    if isinstance(choice, str):  # for all the parts that it can apply to
        choices = {leaf.name: choice for leaf in spec.leaves if _can_be(leaf, choice)}
        if choice == "set" and any(len(leaf.shape) == 2 for leaf in spec.leaves):
            choices = {
                x.name: choice for x in spec.leaves if x.name in choices and len(x.shape) == 2
            }
        if not choices and not (choice == "set" and spec.groups()):
            _refuse(choice, spec.leaves[0])
    else:
        choices = {key if key in names else f"obs.{key}": value for key, value in choice.items()}
    if unknown := sorted(choices.keys() - names):
        raise UserError(
            f"network.read_as: there is no '{unknown[0]}'. Choose from: {', '.join(names)}."
        )
    if actions is not None:
        named = [name for name, own in choices.items() if own == "set"]
        free = [name for name in names if finds_sets and choices.get(name, "auto") == "auto"]
        spec = with_groups(spec, actions, named, free)
        ordered = [
            x
            for x in spec.leaves
            if x.may_have_order or (x.holds and x.holds != "edges" and x.name not in named)
        ]
        leaves = (
            replace(x, may_have_order=True, order_in_context=True) if x in ordered else x
            for x in spec.leaves
        )
        spec = replace(spec, leaves=tuple(leaves))
    read = (_read(leaf, choices.get(leaf.name, "auto"), keep_shapes) for leaf in spec.leaves)
    return replace(spec, leaves=tuple(read))


def with_backgrounds(spec: ObservationSpec) -> ObservationSpec:
    """Mark the screens: images of bytes that are too large to be a board."""

    def marked(leaf: Leaf) -> Leaf:
        side = min((leaf.shape[axis] for axis in leaf.spatial_axes), default=0)
        is_picture = not (leaf.is_table or leaf.is_board)
        return replace(leaf, has_background=side >= 36 and leaf.dtype == "uint8" and is_picture)

    return replace(spec, leaves=tuple(map(marked, spec.leaves)))


def _can_be(leaf: Leaf, choice: str) -> bool:
    if choice == "set" or leaf.holds:
        return choice == "auto" or (choice == "set" and (bool(leaf.holds) or can_be_a_set(leaf)))
    if choice == "categories":
        return bool(leaf.code_counts) or leaf.kind == "categorical"
    is_box = leaf.kind != "categorical"
    return choice == "auto" or (is_box and (choice == "vector" or 2 <= len(leaf.shape) <= 4))


def _read(leaf: Leaf, choice: str, keep_shapes: bool) -> Leaf:
    if not _can_be(leaf, choice):
        _refuse(choice, leaf)
    if leaf.group:
        return leaf
    leaf = replace(leaf, sliding_axes=())  # or two runs on one env could differ in them
    wants_codes = choice == "categories" or (choice == "auto" and leaf.is_board and not keep_shapes)
    if wants_codes and leaf.code_counts:
        side = min((leaf.shape[axis] for axis in leaf.spatial_axes), default=0)
        leaf = replace(leaf, is_board=True, is_table=False)
        return leaf if side >= _CONVOLVED_SIDE else replace(leaf, kind="vector", spatial_axes=())
    leaf = replace(leaf, is_board=False, is_wide=False, first_code=0, code_counts=())
    if choice == "image":
        axes = spatial_axes(leaf.shape, any_size=True)
        return replace(leaf, kind="image", spatial_axes=axes, is_table=False)
    if leaf.kind == "image" and (choice == "vector" or (leaf.is_table and not keep_shapes)):
        high = (math.inf,) * math.prod(leaf.shape)
        return Leaf(leaf.path, "vector", leaf.shape, leaf.dtype, tuple(-x for x in high), high)
    return leaf


def _refuse(choice: str, leaf: Leaf) -> None:
    raise UserError(
        f"network.read_as={choice} does not suit {describe(leaf)}. A vector needs a Box, a "
        "set a Box of one or two axes, an image one of two to four, and categories up to "
        f"{MOST_CODES} small whole numbers."
    )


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
    is_near = FEWEST_ENTITIES * abs(rows - len(actions)) <= rows
    return rows >= FEWEST_ENTITIES and is_near and actions.can_number(rows)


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
