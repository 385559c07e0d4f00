"""``progress.csv``: a row for each step at which anything was logged, and a column for each tag."""

import csv
import io
import logging
from collections.abc import Iterable, Mapping
from pathlib import Path

from softq_torch.errors import UserError
from softq_torch.support.files import replacing

log = logging.getLogger(__name__)


class ScalarTable:
    """Of an earlier file it keeps the rows up to ``steps``. Later ones are about to be redone."""

    def __init__(self, path: Path, steps: int) -> None:
        self._path = path
        text = path.read_text("utf-8-sig", "replace") if path.exists() else ""
        reader = csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1]))  # a kill can tear a row
        self._rows: list[dict[str, object]] = [
            row for row in reader if (row.get("step") or "").isdigit() and int(row["step"]) <= steps
        ]
        self._columns = dict.fromkeys(["step", *(self._rows[0] if self._rows else ())])
        self._last_row_at: int | None = None  # in the file, if that is known to be whole
        self._warned = False

    def add(self, values: Mapping[str, float], step: int) -> None:
        is_new = not self._rows or str(self._rows[-1]["step"]) != str(step)
        self._rows += [{"step": step}] * is_new
        self._rows[-1] |= values
        if not values.keys() <= self._columns.keys():
            self._columns |= dict.fromkeys(values)
            self._last_row_at = None
        try:
            self._write(is_new)
        except (OSError, UserError) as error:  # a spreadsheet that has it open may lock it
            self._last_row_at = None
            if not self._warned:
                log.warning(f"{self._path} is behind until it can be written again: {error}")
            self._warned = True

    def _write(self, is_new: bool) -> None:
        if self._last_row_at is None:
            with replacing(self._path) as new:
                new.write(self._text([{name: name for name in self._columns}, *self._rows[:-1]]))
        with self._path.open("r+b") as file:
            if is_new or self._last_row_at is None:
                self._last_row_at = file.seek(0, io.SEEK_END)
            file.seek(self._last_row_at)
            file.write(self._text(self._rows[-1:]))
            file.truncate()

    def _text(self, rows: Iterable[Mapping[str, object]]) -> bytes:
        text = io.StringIO()
        csv.DictWriter(text, self._columns, lineterminator="\n").writerows(rows)
        return text.getvalue().encode()
