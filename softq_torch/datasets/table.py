"""What the readers of all formats have in common, and a folder of parts as one table."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple
from urllib.parse import unquote

import numpy as np

from softq_torch.errors import UserError
from softq_torch.replay.dataset import bad_data

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_ROWS_OF_A_PART = 1 << 40  # a row's number also tells its part


@dataclass(frozen=True)
class LogFormat:
    """The keys of ``dataset_format``."""

    columns: Mapping[str, str | list[str]] = field(default_factory=dict)
    decimal: Literal["auto", "point", "comma"] = "auto"
    encoding: str = "auto"
    episodes: Literal["auto", "single", "terminated", "truncated"] = "auto"
    costs: Sequence[str] = ()  # no key: the names of those that have limits


class Column(NamedTuple):
    name: str  # as the file spells it
    shape: tuple[int, ...] = ()  # of one row's value
    dtype: np.dtype | None = None  # None for a CSV file's numbers, and object for words

    @property
    def has_words(self) -> bool:
        return self.dtype is not None and self.dtype.kind in "OUS" and not self.shape


class Block(NamedTuple):
    rows: np.ndarray  # the number of each row, for Table.place
    values: dict[str, np.ndarray]


class Table:
    """Named columns, read a block of rows at a time."""

    source: str
    columns: list[Column]
    is_empty = False

    def count(self, names: Sequence[str]) -> int:
        """Return how many rows these columns have: an estimate, if the format does not say."""
        raise NotImplementedError

    def blocks(self, numbers: Sequence[str], labels: Sequence[str]) -> Iterator[Block]:
        """Yield these columns. A missing number is NaN, and a missing label None."""
        raise NotImplementedError

    def place(self, row: int) -> str:
        return f"row {row} (counting from 0)"

    def fault(self, row: int, column: str, problem: str) -> UserError:
        return bad_data(self.source, f"{self.place(row)}, column '{column}': {problem}")


MISSING = "the value is missing or not finite. Fill it in, or remove its episode."


def parts_in(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    """Return them in the order of their names, in which part-10 comes after part-9."""

    def position(path: Path) -> list[str | int]:
        pieces = re.split(r"(\d+)", str(path.relative_to(folder)))
        return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]

    files = (
        path for path in folder.rglob("*") if path.suffix.lower() in suffixes and path.is_file()
    )
    hidden = ".", "_"  # Spark's and Hadoop's own
    return sorted(
        (f for f in files if not any(p.startswith(hidden) for p in f.relative_to(folder).parts)),
        key=position,
    )


def _partition(path: Path) -> dict[str, str | None]:
    pairs = (unquote(folder).partition("=") for folder in path.parent.parts)
    return {key: None if value == _NO_VALUE else value for key, equals, value in pairs if equals}


def _as_a_column(texts: Sequence[str | None]) -> np.ndarray:
    flags = {"true": "1", "false": "0", None: "nan"}
    try:
        return np.array([flags.get(text and text.lower(), text) for text in texts]).astype(float)
    except ValueError:
        return np.array(texts, object)


class PartsTable(Table):
    """One part is open at a time, since there may be thousands."""

    def __init__(
        self, folder: Path, paths: Sequence[Path], open_part: Callable[[Path, ExitStack], Table]
    ) -> None:
        self.source, self._paths, self._open = str(folder), list(paths), open_part
        self._paths = [
            path for path, part in zip(paths, self._parts(), strict=True) if not part.is_empty
        ]
        self.is_empty = not self._paths
        own = next(self._parts()).columns if self._paths else []
        # A partitioned folder has some columns only in its subfolders' names, as key=value.
        keys = [_partition(path.relative_to(folder)) for path in self._paths]
        names = dict.fromkeys(name for own in keys for name in own)
        self._partitions = {
            name: _as_a_column([own.get(name) for own in keys])
            for name in names
            if name not in [column.name for column in own]
        }
        self.columns = own + [Column(k, (), x.dtype) for k, x in self._partitions.items()]

    def count(self, names: Sequence[str]) -> int:
        names = [name for name in names if name not in self._partitions]
        count, shapes = 0, {column.name: column.shape for column in self.columns}
        for path, part in zip(self._paths, self._parts(), strict=True):
            own = {column.name: column.shape for column in part.columns}
            if odd := [name for name in names if own.get(name) != shapes[name]]:
                raise bad_data(
                    self.source,
                    f"{path.name} lacks '{odd[0]}', or has it in another shape than "
                    f"{self._paths[0].name}. Keep only the parts of one log in the folder.",
                )
            count += part.count(names)
        return count

    def blocks(self, numbers: Sequence[str], labels: Sequence[str]) -> Iterator[Block]:
        stored = [
            [name for name in own if name not in self._partitions] for own in (numbers, labels)
        ]
        for number, part in enumerate(self._parts()):
            for rows, values in part.blocks(*stored):
                own = {
                    k: x[number : number + 1].repeat(len(rows)) for k, x in self._partitions.items()
                }
                yield Block(rows + number * _ROWS_OF_A_PART, values | own)

    def place(self, row: int) -> str:
        path = self._paths[row // _ROWS_OF_A_PART]
        with ExitStack() as resources:
            return f"{path.name}, {self._open(path, resources).place(row % _ROWS_OF_A_PART)}"

    def _parts(self) -> Iterator[Table]:
        for path in self._paths:
            with ExitStack() as resources:
                yield self._open(path, resources)
