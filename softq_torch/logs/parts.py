"""A folder of files with the same columns, as one table."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from softq_torch.logs.table import Block, Table
from softq_torch.replay.dataset import bad_data

_ROWS_OF_A_PART = 1 << 40  # a row's number also tells its part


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


class PartsTable(Table):
    """One part is open at a time, since there may be thousands."""

    def __init__(
        self, folder: Path, paths: Sequence[Path], open_part: Callable[[Path, ExitStack], Table]
    ) -> None:
        self.source, self._paths, self._open = str(folder), paths, open_part
        self.columns = next(self._parts()).columns

    def count(self, names: Sequence[str]) -> int:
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
        for number, part in enumerate(self._parts()):
            for block in part.blocks(numbers, labels):
                yield block._replace(rows=block.rows + number * _ROWS_OF_A_PART)

    def place(self, row: int) -> str:
        path = self._paths[row // _ROWS_OF_A_PART]
        with ExitStack() as resources:
            return f"{path.name}, {self._open(path, resources).place(row % _ROWS_OF_A_PART)}"

    def _parts(self) -> Iterator[Table]:
        for path in self._paths:
            with ExitStack() as resources:
                yield self._open(path, resources)
