"""CSV files, in the encodings, delimiters and decimal marks that people save them with."""

import codecs
import csv
import io
import logging
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from softq_torch.datasets.columns import count_known
from softq_torch.datasets.table import Block, Column, LogFormat, Table
from softq_torch.errors import UserError
from softq_torch.replay.dataset import bad_data
from softq_torch.support.files import marked_encoding

log = logging.getLogger(__name__)

_LONGEST_CELL = csv.field_size_limit()
_SAMPLE_BYTES = 1 << 20
_SAMPLE_ROWS = 2000
_MOST_WITH_A_UNIT = 16
_TITLE_LINES = 100
_CELLS_AT_ONCE = 400_000
_TRUE = "true", "yes", "t", "y", "wahr", "vrai", "verdadero"
_FALSE = "false", "no", "f", "n", "falsch", "faux", "falso"
_WORDS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
_WORDS |= dict.fromkeys(("", "na", "n/a", "#n/a", "nan", "null", "none"), math.nan)
_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other}\s'’]\d{{3}})+)([{mark}]\d*)?(e[-+]?\d+)?|[-+]?inf"
    )
    for mark, other in _OTHER.items()
}


class CsvTable(Table):
    def __init__(self, path: Path, log_format: LogFormat) -> None:
        self.source, self._path = str(path), path
        with path.open("rb") as file:
            sample = file.read(_SAMPLE_BYTES)
        self._encoding = encoding_of(sample, log_format.encoding)
        lines = io.StringIO(sample.decode(self._encoding, "backslashreplace"), None).readlines()
        headers = [
            (number, delimiter, _cells(line, delimiter))
            for number, line in enumerate(lines[:_TITLE_LINES])
            for delimiter in ",;\t|"
        ]
        if not any(names for *_, names in headers):
            self.columns, self.is_empty = [], True
            return
        header, self._delimiter, names = max(
            headers, key=lambda h: (count_known(h[2], log_format.columns), len(h[2]) > 1)
        )
        self._lines_above = header + 1
        rows = [_cells(line, self._delimiter) for line in lines[header + 1 :][:_SAMPLE_ROWS]]
        rows = [row for row in rows if any(row) and row != names]
        if _are_units(rows) and _cells(lines[header + 1], self._delimiter) == rows[0]:
            log.info(f"dataset={path}: line {header + 2} holds units, and is skipped.")
            self._lines_above, rows = header + 2, rows[1:]
        self.columns = [
            Column(name.strip(), (), np.dtype(object) if _are_words(_column(rows, place)) else None)
            for place, name in enumerate(names)
        ]
        self.is_empty = not rows and len(sample) < _SAMPLE_BYTES
        self._length = len(lines) * path.stat().st_size // len(sample)
        self._mark = {"auto": None, "point": ".", "comma": ","}[log_format.decimal]

    def count(self, names: Sequence[str]) -> int:
        return self._length

    def blocks(self, numbers: Sequence[str], labels: Sequence[str]) -> Iterator[Block]:
        positions = {column.name: i for i, column in enumerate(self.columns)}
        with self._body() as file, self._refusing_long_cells():
            sample = islice(self._records(file), _SAMPLE_ROWS)
            self._settle_mark(
                (row, name, cells[positions[name]])
                for row, cells in enumerate(sample)
                for name in numbers
                if positions[name] < len(cells)
            )
        if self._delimiter == ",":
            self._mark = self._mark or "."
        for frame in self._frames([positions[name] for name in labels], positions[numbers[0]]):
            texts = (name for name in numbers if frame[positions[name]].dtype.kind == "O")
            self._settle_mark(
                (row, name, str(cell))
                for name in texts
                for row, cell in frame[positions[name]].drop_duplicates().items()
            )
            values = {name: self._numbers(frame[positions[name]], name) for name in numbers}
            values |= {name: self._labels(frame[positions[name]]) for name in labels}
            yield Block(frame.index.to_numpy(), values)

    def place(self, row: int) -> str:
        with self._body() as file, self._refusing_long_cells():  # a quoted cell can span lines
            records = self._records(file)
            for _ in islice(records, row):
                pass
            return f"line {self._lines_above + records.line_num + 1}"

    @contextmanager
    def _refusing_long_cells(self) -> Iterator[None]:
        try:
            yield
        except csv.Error:
            raise bad_data(
                self.source,
                f"a cell has more than {_LONGEST_CELL:,} characters. Look for a quote that is not "
                "closed, or remove that column.",
            ) from None

    def _body(self) -> TextIO:
        # A stray byte can only be in a label or a comment, and stays distinct from the others.
        file = self._path.open(encoding=self._encoding, errors="backslashreplace")
        for _ in range(self._lines_above):
            file.readline()
        return file

    def _records(self, file: TextIO) -> Any:
        return csv.reader(file, delimiter=self._delimiter, skipinitialspace=True)

    def _frames(self, labels: list[int], first_number: int) -> Iterator[Any]:
        """Yield the rows that hold something, indexed by their place among all rows."""
        import pandas as pd

        width = len(self.columns)
        options: dict[str, Any] = {
            "sep": self._delimiter,
            "decimal": self._mark or "\x01",  # until it is known, a fraction comes as text
            "header": None,
            # pandas lets some long rows pass, so one more column catches their overflow.
            "names": list(range(width + 1)),
            "index_col": False,
            "dtype": dict.fromkeys(labels, object),
            "keep_default_na": False,
            "na_values": [""],
            "skip_blank_lines": False,
            "skipinitialspace": True,
            "low_memory": False,
            "chunksize": max(_CELLS_AT_ONCE // width, 1),
        }
        try:
            with self._body() as file, pd.read_csv(file, **options) as frames:
                while True:
                    with warnings.catch_warnings(action="ignore", category=pd.errors.ParserWarning):
                        frame = next(frames, None)
                    if frame is None:
                        return
                    if (overflow := frame[width].notna()).any():
                        raise self._too_long(overflow.idxmax())
                    # Logs that were joined end to end repeat their header.
                    unused = frame[first_number] == self.columns[first_number].name
                    unused |= frame.isna().all(axis=1)
                    if not unused.all():
                        yield frame[~unused] if unused.any() else frame
        except pd.errors.ParserError as error:
            if long := re.search(r"fields in line (\d+)", str(error)):
                raise self._too_long(int(long[1]) - 1) from None
            if unclosed := re.search(r"inside string starting at row (\d+)", str(error)):
                place = self.place(int(unclosed[1]))
                raise bad_data(self.source, f"{place} opens a quote. Close it.") from None
            raise bad_data(self.source, f"it is not a CSV file ({str(error).strip()}).") from None
        except csv.Error as error:
            raise bad_data(self.source, f"{error}. Look for a quote that is not closed.") from None

    def _too_long(self, row: int) -> UserError:
        return bad_data(
            self.source,
            f"{self.place(row)} has more cells than the header's {len(self.columns)}. "
            f"Name every column, and quote any value that has a {self._delimiter!r} in it.",
        )

    def _settle_mark(self, cells: Iterable[tuple[int, str, str]]) -> None:
        """Take the decimal mark from the first number that can be read in only one way."""
        doubtful = None
        for row, name, text in cells if self._mark is None else ():
            marks = possible_marks(text)
            if len(marks) == 2 and self._delimiter == "," and "." in text:
                marks = ["."]  # nobody groups thousands with points between commas
            if len(marks) == 1:
                self._mark = marks[0]
                return
            if marks and not doubtful:
                doubtful = row, name, text
        if doubtful:
            row, name, text = doubtful
            raise self.fault(
                row,
                name,
                f"'{text}' is {read_number(text, '.'):g} with dataset_format.decimal=point and "
                f"{read_number(text, ','):g} with dataset_format.decimal=comma. Give one of them.",
            )

    def _numbers(self, cells: Any, name: str) -> np.ndarray:
        if cells.dtype.kind in "biuf":
            return cells.to_numpy()
        codes, texts = cells.factorize()
        values = [read_number(str(text), self._mark or ".") for text in texts]
        if None in values:
            bad = values.index(None)
            remedy = "A column must hold numbers alone, or words alone."
            if possible_marks(str(texts[bad])):
                remedy = f"The file's decimal mark is '{self._mark}': see dataset_format.decimal."
            row = cells.index[(codes == bad).argmax()]
            raise self.fault(row, name, f"'{texts[bad]!s:.60}' is not a number. {remedy}")
        return np.array([*values, np.nan])[codes]

    def _labels(self, cells: Any) -> np.ndarray:
        codes, labels = cells.factorize()
        return np.array([*(label.strip() for label in labels), None], object)[codes]


def _column(rows: Sequence[list[str]], place: int) -> set[str]:
    return {row[place] for row in rows if place < len(row)}


def _is_word(text: str) -> bool:
    return all(read_number(text, mark) is None for mark in ".,")


def _are_words(texts: set[str]) -> bool:
    """A few words among numbers are more likely slips, and many figures with one unit amounts."""
    words = list(filter(_is_word, texts))
    figures = [text for text in texts if re.match(r"\W*\d", text)]
    units = {re.sub(r"[\d.,\s+-]+", "", text) for text in words}
    if len(words) > _MOST_WITH_A_UNIT and len(units) == 1 and len(figures) >= len(words):
        return False
    return bool(words) and (not figures or len(words) > 2 * len(set(figures) - set(words)))


def _are_units(rows: Sequence[list[str]]) -> bool:
    """Whether the first row has no figure, and has words where the next rows have numbers."""
    if len(rows) < 2 or any(re.search(r"\d", c) and not _is_word(c) for c in rows[0]):
        return False
    numeric = (p for p in range(len(rows[0])) if not any(map(_is_word, _column(rows[1:20], p))))
    return any(_is_word(rows[0][place]) for place in numeric)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # with the wrong delimiter, a wide table's line is one overlong cell
        return []


def encoding_of(sample: bytes, given: str) -> str:
    if given != "auto":
        try:
            b"a".decode(given, "ignore")
        except LookupError:
            raise UserError(
                f"dataset_format.encoding={given} is not an encoding. Try utf-8 or cp1250."
            ) from None
    if marked := marked_encoding(sample):
        return marked
    if given != "auto":
        return given
    if sample.count(0) > len(sample) // 4:
        return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample)
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only misspell a name.
        return "cp1252"
    return "utf-8"


def read_number(text: str, mark: str) -> float | None:
    """Return the value if ``mark`` is the decimal mark, NaN if it is missing, or else ``None``."""
    text = unicodedata.normalize("NFKC", text).strip().casefold().replace("−", "-")
    if negative := re.fullmatch(r"\((\d.*)\)|(\d.*)-", text):  # as accountants write them
        text = "-" + (negative[1] or negative[2])
    if text in _WORDS:
        return _WORDS[text]
    if not _NUMBER[mark].fullmatch(text):
        return None
    try:
        return float(re.sub(rf"[{_OTHER[mark]}\s'’]", "", text).replace(",", "."))
    except ValueError:  # a sign or a mark with no digit
        return None


def possible_marks(text: str) -> list[str]:
    """Return the decimal marks with which a text that has a point or a comma is a number."""
    if "." not in text and "," not in text:
        return []
    return [mark for mark in _OTHER if read_number(text, mark) is not None]
