"""The arrays that a table's columns go into, in the shapes that an env wants."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from softq_torch.datasets.columns import Roles
from softq_torch.datasets.table import Column, Table
from softq_torch.replay.dataset import bad_data
from softq_torch.spaces.observations import MASK, ObservationSpec
from softq_torch.spaces.words import plain

NEXT = "next_"
FLAGS = "done", "terminated", "truncated"
_DTYPES = {"episode": "int32", "step": "int64"} | dict.fromkeys(FLAGS, "bool")


class Field(NamedTuple):
    """An array that holds its columns' values side by side, from number ``start`` on."""

    columns: list[Column]
    shape: tuple[int, ...]
    dtype: str
    start: int = 0
    has_words: bool = False  # it holds their numbers

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


def plan_fields(table: Table, roles: Roles, spec: ObservationSpec | None) -> dict[str, Field]:
    by_name = {column.name: column for column in table.columns}
    fields: dict[str, Field] = {}
    for role, found in roles.items():
        columns = [by_name[name] for name in found]
        if role in ("obs", "next_obs"):
            parts = list(zip(found.values(), columns, strict=True))
            planned = (
                _for_env(table.source, _in_order(table.source, parts, spec, role), spec)
                if spec and not _is_of_words(spec)
                else _alone(parts)
            )
            fields |= {role.removesuffix("obs") + name: field for name, field in planned}
        elif role.endswith(MASK):
            fields[role] = Field(columns, (_width(columns),), "bool")
        elif role == "costs" and _width(columns) == len(columns):
            fields[role] = Field(columns, (len(columns),), "float32")
        elif role == "action" and len(columns) == 1 and columns[0].has_words:
            fields[role] = Field(columns, (), "int64", has_words=True)
        elif role == "action":
            fields[role] = Field(columns, (w,) if (w := _width(columns)) > 1 else (), "float32")
        elif _width(columns) == 1:
            fields[role] = Field(columns, (), _DTYPES.get(role, "float32"))
        else:
            raise bad_data(
                table.source,
                f"'{columns[0].name}' has {_width(columns)} values for each step, and must have "
                f"one. Name another with dataset_format.columns.{role}.",
            )
    if "next_obs" in roles:
        _pair_up(table.source, roles, fields)
    return fields


def _in_order(
    source: str, parts: list[tuple[str, Column]], spec: ObservationSpec, role: str
) -> list[tuple[str, Column]]:
    """A policy that learned from named columns takes those, wherever they stand."""
    if not (wanted := spec.leaves[0].columns) or any(column.shape for _, column in parts):
        return parts
    by_name = {_bare(column.name): (rest, column) for rest, column in parts}
    if sorted(by_name) != sorted(map(_bare, wanted)):
        if role == "next_obs":  # whose names need not be like the observation's
            return parts
        raise bad_data(
            source,
            f"the policy takes the columns {list(wanted)!s:.300}, and this log has "
            f"{[column.name for _, column in parts]!s:.300}. Rename them, or choose them with "
            "dataset_format.columns.obs.",
        )
    return [by_name[_bare(name)] for name in wanted]


def _bare(name: str) -> str:
    return re.sub(r"^(next_?|new_)?(observations?|obs|states?)?(_next)?_?|_next$", "", plain(name))


def _is_of_words(spec: ObservationSpec) -> bool:
    return any(leaf.words for leaf in spec.leaves)


def _pair_up(source: str, roles: Roles, fields: dict[str, Field]) -> None:
    """Give the next observation's columns the order of the observation's, if their names tell."""
    own, following = roles["obs"], roles["next_obs"]
    named_alike = sorted(own.values()) == sorted(following.values())
    twins = {rest: name for name, rest in following.items()}
    for name in [name for name in fields if name.startswith("obs")]:
        field, twin = fields[name], fields.get(NEXT + name)
        if twin is None or math.prod(twin.shape) != math.prod(field.shape):
            raise bad_data(
                source,
                f"the columns {list(following)} do not match {list(own)}. Give each a twin, or "
                "leave them out with dataset_format.columns.next_obs=[].",
            )
        columns = twin.columns
        if named_alike:
            columns = [column._replace(name=twins[own[column.name]]) for column in field.columns]
        fields[NEXT + name] = field._replace(columns=columns)


def _alone(parts: list[tuple[str, Column]]) -> Iterator[tuple[str, Field]]:
    columns = [column for _, column in parts]
    if any(column.has_words for column in columns):
        for rest, column in parts:
            dtype = "int64" if column.has_words else "float32"
            name = "obs" if len(parts) == 1 else f"obs.{rest}"
            yield name, Field([column], column.shape, dtype, has_words=column.has_words)
        return
    if len(parts) > 1 and not any(column.shape for column in columns):
        yield "obs", Field(columns, (len(columns),), "float32")
        return
    for rest, column in parts:
        # obs_0 is a vector's only entry, while a bare obs may be the number of a state.
        shape = column.shape or ((1,) if rest else ())
        dtype = str(column.dtype) if column.dtype in (np.uint8, np.bool_) and shape else "float32"
        yield "obs" if len(parts) == 1 else f"obs.{rest}", Field([column], shape, dtype)


def _for_env(
    source: str, parts: list[tuple[str, Column]], spec: ObservationSpec
) -> Iterator[tuple[str, Field]]:
    """Find each part of the observation by its key, or else by its position."""
    everything = [column for _, column in parts]
    keys = {leaf.name: plain("_".join(map(str, leaf.path))) for leaf in spec.leaves}
    named: dict[str, list[Column]] = {name: [] for name in keys}
    for rest, column in parts:
        fits = [k for k, key in keys.items() if re.fullmatch(rf"{re.escape(key)}(_?\d+)*", rest)]
        if fits:
            named[max(fits, key=len)].append(column)
    sizes = {leaf.name: math.prod(leaf.shape) for leaf in spec.leaves}
    by_key = all(_width(named[name]) == size for name, size in sizes.items())
    # Columns that are named after other keys, or after only some, are in no known order.
    in_order = len(keys) == 1 or len({re.sub(r"[\d_]", "", rest) for rest, _ in parts}) == 1
    start = 0
    for leaf in spec.leaves:
        columns = named[leaf.name] if by_key else everything
        flat = all(len(column.shape) < 2 or column.shape == leaf.shape for column in columns)
        if not (flat and (by_key or (in_order and _width(columns) == sum(sizes.values())))):
            wanted = {leaf.name: list(leaf.shape) for leaf in spec.leaves}
            found = [c.name + (str(list(c.shape)) if c.shape else "") for c in everything[:30]]
            raise bad_data(
                source,
                f"the env's observation is {wanted}, but the data has {_width(everything)} numbers "
                f"in {found}. Choose the columns with dataset_format.columns.obs, name them "
                "obs_KEY_0 for a Dict, or use the env that it was recorded with.",
            )
        # Anything else is converted later, where a value that does not fit is refused.
        dtype = (
            leaf.dtype
            if leaf.dtype == "float64" or all(str(c.dtype) == leaf.dtype for c in columns)
            else "float32"
        )
        yield leaf.name, Field(columns, leaf.shape, dtype, 0 if by_key else start)
        start += sizes[leaf.name]


def _width(columns: list[Column]) -> int:
    return sum(math.prod(column.shape) for column in columns)
