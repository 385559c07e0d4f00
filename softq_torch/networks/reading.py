"""Deciding how a new agent reads each part of the observation, and saying so."""

import math
from collections.abc import Mapping
from dataclasses import replace

from softq_torch.envs.codes import MOST_CODES
from softq_torch.errors import UserError
from softq_torch.networks.grouping import can_be_a_set, with_groups
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.leaves import Leaf
from softq_torch.spaces.observations import ObservationSpec
from softq_torch.spaces.pictures import spatial_axes

_CONVOLVED_SIDE = 8  # of a board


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
    leaves = (_read(leaf, choices.get(leaf.name, "auto"), keep_shapes) for leaf in spec.leaves)
    return replace(spec, leaves=tuple(leaves))


def with_backgrounds(spec: ObservationSpec) -> ObservationSpec:
    """Mark the screens: images of bytes that are too large to be a board."""

    def marked(leaf: Leaf) -> Leaf:
        side = min((leaf.shape[axis] for axis in leaf.spatial_axes), default=0)
        is_picture = not (leaf.is_table or leaf.is_board)
        return replace(leaf, has_background=side >= 36 and leaf.dtype == "uint8" and is_picture)

    return replace(spec, leaves=tuple(map(marked, spec.leaves)))


def describe(leaf: Leaf) -> str:
    if leaf.holds:
        things = {"edges": "edges", "nodes": "nodes"}.get(leaf.holds, "things")
        return f"{leaf.name} as up to {leaf.rows:,} {things}"
    if leaf.group:
        how = f"a set of {leaf.rows:,} things" + ", its columns" * leaf.row_axis
    elif leaf.is_board:
        how = "a board of one-hot codes" + ", for convolutions" * (leaf.kind == "image")
    elif leaf.kind == "image":
        height, width = (leaf.shape[axis] for axis in leaf.spatial_axes)
        channels = math.prod(leaf.shape) // (height * width)
        how = f"a {height}x{width} image of {channels} channel{'s' * (channels > 1)}"
        how += ", each entry standardised" * leaf.is_table
    elif leaf.kind == "categorical":
        how = f"{int(sum(leaf.high) - sum(leaf.low)) + len(leaf.low):,} one-hot codes"
    else:
        how = f"a vector of {math.prod(leaf.shape):,}"
    return f"{leaf.name}{f' {list(leaf.shape)}' * bool(leaf.shape)} as {how}"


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
