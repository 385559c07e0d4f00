"""What the readers of all formats have in common."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from softq_torch.errors import UserError
from softq_torch.replay.dataset import bad_data


@dataclass(frozen=True)
class LogFormat:
    """The keys of ``dataset_format``."""

    columns: Mapping[str, str | list[str]] = field(default_factory=dict)
    decimal: Literal["auto", "point", "comma"] = "auto"
    encoding: str = "auto"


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

    def count(self, names: Sequence[str]) -> int:
        """Return how many rows these columns have: an estimate, if the format does not say."""
        raise NotImplementedError

    def blocks(self, numbers: Sequence[str], labels: Sequence[str]) -> Iterator[Block]:
        """Yield these columns. A missing number is NaN, and labels can be of any type."""
        raise NotImplementedError

    def place(self, row: int) -> str:
        return f"row {row} (counting from 0)"

    def fault(self, row: int, column: str, problem: str) -> UserError:
        return bad_data(self.source, f"{self.place(row)}, column '{column}': {problem}")


MISSING = "the value is missing or not finite. Fill it in, or remove its episode."
