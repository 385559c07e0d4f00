"""Reading a table's rows into arrays, and checking each value while its place is known."""

import math
from typing import Any

import numpy as np

from softq_torch.logs.fields import NEXT, Field
from softq_torch.logs.table import MISSING, Block, Table
from softq_torch.replay.blocks import resize
from softq_torch.replay.dataset import action_indices, bad_data, require_room
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import MASK
from softq_torch.spaces.words import folded

_LARGEST = np.finfo(np.float32).max


def read_rows(
    table: Table,
    fields: dict[str, Field],
    actions: ActionSpec | None,
    words: dict[str, dict[Any, int]],
) -> dict[str, np.ndarray]:
    """Return an array for each field. Episodes and ``words`` are numbered as they first come."""
    named = {k: f.columns[0].name for k, f in fields.items() if k == "episode" or f.has_words}
    labels = list(named.values())
    numeric = {name: field for name, field in fields.items() if name not in named}
    numbers = list(dict.fromkeys(c.name for field in numeric.values() for c in field.columns))
    room = table.count(numbers + labels)
    require_room(table.source, room, sum(field.row_bytes for field in fields.values()))
    arrays = {name: np.empty((room, *field.shape), field.dtype) for name, field in fields.items()}
    count = 0
    for block in table.blocks(numbers, labels):
        values = {name: _values(table, block, name, field) for name, field in numeric.items()}
        for name, column in named.items():
            known = words.setdefault(name.removeprefix(NEXT), {})
            values[name] = _numbered(table, block, column, known, fields[name].has_words)
        if "action" in numeric:
            _check_actions(table, block, fields["action"].columns[0].name, values, actions)
        start, count = count, count + len(block.rows)
        if count > room:
            room = count + count // 16
            require_room(table.source, room - start, sum(f.row_bytes for f in fields.values()))
            for name in fields:
                resize(arrays, name, room)
        for name in fields:
            arrays[name][start:count] = values[name]
    if not count:
        raise bad_data(table.source, "it holds no steps.")
    for name in fields:
        resize(arrays, name, count)
    return arrays


def _values(table: Table, block: Block, role: str, field: Field) -> np.ndarray:
    parts = []
    for column in field.columns:
        part = block.values[column.name].reshape(len(block.rows), -1)
        if part.dtype.kind not in "biuf":
            problem = f"'{part[0, 0]!s:.60}' is not stored as a number. Convert the column."
            raise table.fault(block.rows[0], column.name, problem)
        checks = [(~(np.abs(part) <= _LARGEST), MISSING)] if part.dtype.kind == "f" else []
        if field.dtype == "bool":
            checks.append(((part != 0) & (part != 1), "{:g} must be true or false, or 1 or 0."))
        elif role == "step":
            problem = (
                "{:g} is not whole. To ignore the column, give dataset_format.columns.step=[]."
            )
            checks.append((part != np.floor(part), problem))
        elif role == "behavior_prob":
            checks.append(((part <= 0) | (part > 1 + 1e-5), "{:g} must be above 0 and at most 1."))
        elif role == "behavior_log_prob":
            checks.append((part > 1e-5, "{:g} is positive. Store logarithms."))
        for bad, problem in checks:
            if bad.any():
                row, entry = np.argwhere(bad)[0]
                raise table.fault(block.rows[row], column.name, problem.format(part[row, entry]))
        parts.append(part)
    joined = np.hstack(parts)[:, field.start : field.start + math.prod(field.shape)]
    return joined.reshape(len(joined), *field.shape).astype(field.dtype, copy=False)


def _numbered(
    table: Table, block: Block, name: str, known: dict[Any, int], are_words: bool
) -> np.ndarray:
    import pandas as pd

    codes, labels = pd.factorize(block.values[name].ravel())
    if (codes < 0).any():
        raise table.fault(block.rows[codes.argmin()], name, MISSING)
    texts = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in labels.tolist()]
    if are_words:  # the first spelling of each stands for all
        spellings = {folded(word): word for word in known}
        texts = [spellings.setdefault(folded(str(text)), str(text).strip()) for text in texts]
    return np.array([known.setdefault(label, len(known)) for label in texts])[codes]


def _check_actions(
    table: Table, block: Block, name: str, values: dict[str, np.ndarray], spec: ActionSpec | None
) -> None:
    taken, mask = values["action"], values.get(MASK)
    if spec is None and mask is not None and taken.ndim == 1:
        spec = ActionSpec(np.arange(mask.shape[1]))
    if spec is None or (spec.table.dtype.kind == "f" and mask is None):
        return  # a Box has a nearest action for any value
    indices = action_indices(spec, taken)
    problem = f"is none of the {len(spec)} actions. Check env.id and the column."
    bad = (indices < 0).reshape(len(indices), -1).any(1)
    if mask is not None and mask.shape[1] == len(spec) and not bad.any():
        problem = "is forbidden by that row's mask, in which 1 must mean legal."
        bad = ~np.take_along_axis(mask, spec.entries(indices), 1).all(1)
    if bad.any():
        action = " ".join(f"{value:g}" for value in taken[bad.argmax()].ravel())
        raise table.fault(block.rows[bad.argmax()], name, f"action {action} {problem}")
