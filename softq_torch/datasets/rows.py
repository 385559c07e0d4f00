"""Reading a table's rows into arrays, and checking each value while its place is known."""

import math
from typing import Any

import numpy as np

from softq_torch.datasets.fields import NEXT, Field
from softq_torch.datasets.table import MISSING, Block, Table
from softq_torch.replay.blocks import resize
from softq_torch.replay.dataset import action_indices, bad_data, require_room
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import MASK
from softq_torch.spaces.words import NO_WORD, folded

_LARGEST = np.finfo(np.float32).max
_IN_AN_IDLE_ROW = {"behavior_prob": 1, "goes_on": 1, MASK: 1, NEXT + MASK: 1}  # all else is 0
_LONGEST_WORD = 40
_PACKED = (
    "this is a compressed pickle in base64, as RLlib packs its observations, and unpickling can "
    "run any code. Have RLlib write them with output_compress_columns=[], or unpack them yourself."
)


IDLE = "idle"  # for a row that lacks its action or its reward: 1 + its place among ``faults``


def read_rows(
    table: Table,
    fields: dict[str, Field],
    actions: ActionSpec | None,
    words: dict[str, dict[Any, int]],
    faults: list[tuple[int, str]],
) -> dict[str, np.ndarray]:
    """Return an array for each field. Episodes and ``words`` are numbered as they first come.

    An idle row is sound only as an episode's last, which is not yet known. So its place and its
    empty column go to ``faults``.
    """
    named = {k: f.columns[0].name for k, f in fields.items() if k == "episode" or f.has_words}
    labels = list(named.values())
    numeric = {name: field for name, field in fields.items() if name not in named}
    numbers = list(dict.fromkeys(c.name for field in numeric.values() for c in field.columns))
    room = table.count(numbers + labels)
    require_room(table.source, room, sum(field.row_bytes for field in fields.values()))
    arrays = {name: np.empty((room, *field.shape), field.dtype) for name, field in fields.items()}
    count, idle_rows = 0, []
    for block in table.blocks(numbers, labels):
        is_idle = _idle_rows(block, fields, faults)
        idle_rows += (count + np.flatnonzero(is_idle)).tolist()
        values = {k: _values(table, block, k, field, is_idle) for k, field in numeric.items()}
        for name, column in named.items():
            known = words.setdefault(name.removeprefix(NEXT), {})
            values[name] = _numbered(table, block, name, column, known, is_idle)
        _check_chances(table, block, fields, values, is_idle)
        if "action" in numeric:
            real = Block(
                block.rows[~is_idle],
                {k: values[k][~is_idle] for k in values.keys() & {"action", MASK}},
            )
            _check_actions(table, real, fields["action"].columns[0].name, actions)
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
    if idle_rows:
        arrays[IDLE] = np.zeros(count, np.int32)
        arrays[IDLE][idle_rows] = 1 + np.arange(len(idle_rows))
    return arrays


def _idle_rows(block: Block, fields: dict[str, Field], faults: list[tuple[int, str]]) -> np.ndarray:
    import pandas as pd

    names = [column.name for role in ("action", "reward") for column in fields[role].columns]
    gaps = np.stack(
        [pd.isna(block.values[name]).reshape(len(block.rows), -1).any(1) for name in names]
    )
    is_idle = np.asarray(gaps.any(0))
    faults += zip(
        block.rows[is_idle].tolist(), np.take(names, gaps.argmax(0)[is_idle]).tolist(), strict=True
    )
    return is_idle


def _values(table: Table, block: Block, role: str, field: Field, is_idle: np.ndarray) -> np.ndarray:
    is_reading = role.removeprefix(NEXT).startswith("obs") and field.dtype.startswith("float")
    parts = []
    for column in field.columns:
        part = block.values[column.name].reshape(len(block.rows), -1)
        if part.dtype.kind not in "biuf":
            problem = f"'{part[0, 0]!s:.60}' is not stored as a number. Convert the column."
            raise table.fault(block.rows[0], column.name, problem)
        checks = []
        if part.dtype.kind == "f":
            if role == "costs":  # a step that lacks one costs nothing
                part = np.where(np.isnan(part), 0, part)
            if is_idle.any() and role != "step" and not role.startswith("obs"):
                filling = _IN_AN_IDLE_ROW.get(role, 0)
                part = np.where(is_idle[:, None] & np.isnan(part), filling, part)
            is_refused_gap = np.isnan(part) & (not is_reading)
            checks.append(((np.abs(part) > _LARGEST) | is_refused_gap, MISSING))
        if field.dtype == "bool":
            checks.append(((part != 0) & (part != 1), "{:g} must be true or false, or 1 or 0."))
        elif role == "step":
            problem = (
                "{:g} is not whole. To ignore the column, give dataset_format.columns.step=[]."
            )
            checks.append((part != np.floor(part), problem))
        for bad, problem in checks:
            if bad.any():
                row, entry = np.argwhere(bad)[0]
                raise table.fault(block.rows[row], column.name, problem.format(part[row, entry]))
        parts.append(part)
    joined = np.hstack(parts)[:, field.start : field.start + math.prod(field.shape)]
    return joined.reshape(len(joined), *field.shape).astype(field.dtype, copy=False)


def _numbered(
    table: Table, block: Block, role: str, name: str, known: dict[Any, int], is_idle: np.ndarray
) -> np.ndarray:
    import pandas as pd

    codes, labels = pd.factorize(block.values[name].ravel())
    texts = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in labels.tolist()]
    if role == "episode" and (codes < 0).any():
        raise table.fault(block.rows[codes.argmin()], name, MISSING)
    if role != "episode":  # the first spelling of each stands for all
        if any(map(_is_packed, texts[:1])):
            raise table.fault(block.rows[0], name, _PACKED)
        spellings = {folded(word): word for word in known}
        texts = [spellings.setdefault(folded(str(text)), str(text).strip()) for text in texts]
        gaps = (codes < 0) & ~(is_idle & role.startswith(NEXT))
        if role != "action" and gaps.any():
            texts.append(NO_WORD)  # where the code of -1 points
    numbers = [known.setdefault(label, len(known)) for label in texts]
    return np.array(numbers or [0])[codes]


def _is_packed(text: Any) -> bool:
    """Whether it is an LZ4 frame or a pickle, in base64."""
    starts = "BCJNG", "gASV", "gAWV", "gAJ", "gAN"
    return len(text := str(text)) > _LONGEST_WORD and text.startswith(starts)


def _check_chances(
    table: Table,
    block: Block,
    fields: dict[str, Field],
    values: dict[str, np.ndarray],
    is_idle: np.ndarray,
) -> None:
    """That of an amount is a density, which may be above 1."""
    most = np.inf if (values["action"][~is_idle] % 1).any() else 1e-5
    for role in values.keys() & {"behavior_prob", "behavior_log_prob"}:
        own, problem = values[role], "{:g} is positive. Store logarithms."
        bad = own > most
        if role == "behavior_prob":
            bad, problem = (own <= 0) | (own > 1 + most), "{:g} must be above 0 and at most 1."
        if bad.any():
            name = fields[role].columns[0].name
            raise table.fault(block.rows[bad.argmax()], name, problem.format(own[bad.argmax()]))


def _check_actions(table: Table, block: Block, name: str, spec: ActionSpec | None) -> None:
    taken, mask = block.values["action"], block.values.get(MASK)
    if spec is None and mask is not None and taken.ndim == 1:
        spec = ActionSpec(np.arange(mask.shape[1]))
    if spec is None or not len(taken) or (spec.table.dtype.kind == "f" and mask is None):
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
