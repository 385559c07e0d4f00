"""JSON Lines: an object a step. A list is an array, and an inner object's keys are columns."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from softq_torch.datasets.table import Block, Column, LogFormat, Table
from softq_torch.datasets.text import encoding_of
from softq_torch.replay.dataset import bad_data

_SAMPLE_BYTES, _SAMPLE_LINES, _CELLS_AT_ONCE = 1 << 20, 2000, 100_000
_GAPS = "", "na", "n/a", "nan", "null"


class JsonLinesTable(Table):
    """A key that a line lacks is a missing value."""

    def __init__(self, path: Path, log_format: LogFormat) -> None:
        self.source, self._path = str(path), path
        with path.open("rb") as file:
            self._encoding = encoding_of(sample := file.read(_SAMPLE_BYTES), log_format.encoding)
        examples: dict[str, Any] = {}
        quoted: set[str] = set()
        for _, step in islice(self._steps(), _SAMPLE_LINES):
            for name, value in step.items():
                # A word among quoted numbers makes a column of words, as it does of hashes.
                if examples.get(name) is None or (
                    name in quoted and isinstance(_number(value), str)
                ):
                    examples[name] = _number(value)
                    quoted |= (
                        {name} if isinstance(value, str) and examples[name] is not None else set()
                    )
        self.columns = [_column(name, x) for name, x in examples.items() if x is not None]
        self.is_empty = not self.columns
        self._length = (sample.count(b"\n") + 1) * path.stat().st_size // max(len(sample), 1)

    def count(self, names: Sequence[str]) -> int:
        return self._length

    def blocks(self, numbers: Sequence[str], labels: Sequence[str]) -> Iterator[Block]:
        shapes, steps = {column.name: column.shape for column in self.columns}, self._steps()
        size = max(_CELLS_AT_ONCE // sum(math.prod(shapes[name]) for name in numbers), 1)
        while some := list(islice(steps, size)):
            values = {name: self._numbers(some, name, shapes[name]) for name in numbers}
            values |= {
                name: np.array([_label(x.get(name)) for _, x in some], object) for name in labels
            }
            yield Block(np.array([line for line, _ in some]), values)

    def place(self, row: int) -> str:
        return f"line {row}"

    def _steps(self) -> Iterator[tuple[int, dict[str, Any]]]:
        with self._path.open(encoding=self._encoding, errors="backslashreplace") as file:
            for line, text in enumerate(file, 1):
                # Files that were joined end to end each bring a byte-order mark.
                if text := text.strip().lstrip("\ufeff\x1e").rstrip("\x1a"):
                    try:
                        yield line, dict(_flattened(json.loads(text).items()))
                    except (ValueError, AttributeError, RecursionError):
                        raise bad_data(
                            self.source,
                            f"line {line} is not one whole JSON object. Give each step a line, as "
                            "pandas does with to_json(orient='records', lines=True).",
                        ) from None

    def _numbers(
        self, steps: Sequence[tuple[int, Any]], name: str, shape: tuple[int, ...]
    ) -> np.ndarray:
        values = np.full((len(steps), *shape), np.nan)
        for row, (line, step) in enumerate(steps):
            if (given := _number(step.get(name))) is None:
                continue
            try:
                if isinstance(given, str) or np.shape(given) != shape:
                    raise ValueError
                values[row] = given
            except (TypeError, ValueError, OverflowError):
                wanted = f"a list of the shape {list(shape)}" if shape else "a number"
                raise self.fault(
                    line, name, f"{given!r:.60} is not {wanted}, as the first is."
                ) from None
        return values


def _flattened(items: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in items:
        if isinstance(value, Mapping):
            yield from _flattened(value.items(), f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _number(value: Any) -> Any:
    """Read text as a number or as a gap, if it is one."""
    if isinstance(value, str):
        with suppress(ValueError):
            return None if value.strip().lower() in _GAPS else float(value)
    return value


def _column(name: str, example: Any) -> Column:
    shape = []
    while isinstance(example, list):
        shape.append(len(example))
        example = example[0] if example else None
    return Column(name, tuple(shape), np.dtype(object if isinstance(example, str) else float))


def _label(value: Any) -> str | None:
    return None if value in (None, "") else str(value)
