"""Tables that state their types: Parquet, HDF5 and ``.npz``."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from softq_torch.datasets.table import Block, Column, Table
from softq_torch.errors import UserError, import_extra
from softq_torch.replay.blocks import blocks, blocks_of
from softq_torch.replay.dataset import bad_data

_SAMPLE_ROWS = 16  # of which the first few may have missing lists


@contextmanager
def explaining_damage(source: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (UserError, MemoryError):
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise bad_data(source, f"it is truncated, damaged or not {kind} file ({error}).") from None


class ParquetTable(Table):
    """A column of lists is an array in each row, and so is a tensor. A struct's fields are columns,
    and so are the keys that a map has in the first row.
    """

    def __init__(self, path: Path, resources: ExitStack) -> None:
        self.source = str(path)
        self._arrow = import_extra("pyarrow", "parquet", f"dataset={path}")
        self._compute = import_extra("pyarrow.compute", "parquet", f"dataset={path}")
        parquet = import_extra("pyarrow.parquet", "parquet", f"dataset={path}")
        with explaining_damage(self.source, "a Parquet"):
            self._file = parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False)
            resources.enter_context(self._file)
            self._length = self._file.metadata.num_rows
            self.is_empty, self.columns = not self._length, []
            if self.is_empty:
                return
            self._keys: dict[str, list[Any]] = {}
            self._nesting: dict[str, tuple[int, ...]] = {}  # of the lists
            self._shapes: dict[str, tuple[int, ...]] = {}  # of the tensors, as they are stored
            self._orders: dict[str, list[int]] = {}  # in which a user has their axes
            first = self._flat(next(self._file.iter_batches(_SAMPLE_ROWS)))
            self.columns = [self._column(name, first[name]) for name in first.column_names]

    def count(self, names: Sequence[str]) -> int:
        return self._length

    def blocks(self, numbers: Sequence[str], labels: Sequence[str]) -> Iterator[Block]:
        shapes = {c.name: c.shape for c in self.columns if c.name in {*numbers, *labels}}
        size = next(blocks(self._length, 8 * sum(map(math.prod, shapes.values())))).stop
        start = 0
        with explaining_damage(self.source, "a Parquet"):
            maps = [m for m in self._keys if any(name.startswith(f"{m}.") for name in shapes)]
            for batch in self._file.iter_batches(size, columns=[*shapes, *maps], use_threads=False):
                table = self._flat(batch)
                values = {k: self._array(table[k], k, shape, start) for k, shape in shapes.items()}
                yield Block(np.arange(start, start + len(table)), values)
                start += len(table)

    def _flat(self, batch: Any) -> Any:
        table = self._arrow.Table.from_batches([batch])
        while any(map(self._arrow.types.is_struct, table.schema.types)):
            table = table.flatten()
        for name, kind in zip(table.column_names, table.schema.types, strict=True):
            cells = table[name].combine_chunks()
            if isinstance(kind, self._arrow.BaseExtensionType):
                self._shapes[name] = tuple(getattr(kind, "shape", ()))
                self._orders[name] = getattr(kind, "permutation", None) or []
                table = table.set_column(table.column_names.index(name), name, cells.storage)
            elif self._arrow.types.is_map(kind):
                table = table.drop_columns(name)
                for key in self._keys.setdefault(name, [key for key, _ in cells[0].as_py() or ()]):
                    found = self._compute.map_lookup(
                        cells, self._arrow.scalar(key, kind.key_type), "first"
                    )
                    table = table.append_column(f"{name}.{key}", found)
        return table

    def _column(self, name: str, cells: Any) -> Column:
        cells, shape = cells.combine_chunks(), []
        while hasattr(cells, "value_lengths"):
            cells = cells.drop_null()
            shape.append(len(cells[0].values or ()) if len(cells) else 0)
            cells = cells.flatten()
        self._nesting[name] = tuple(shape)
        stored = self._shapes.get(name) or tuple(shape)
        own = tuple(stored[axis] for axis in self._orders.get(name) or range(len(stored)))
        return Column(name, own, self._numpy(cells[:0]).dtype)

    def _array(self, cells: Any, name: str, shape: tuple[int, ...], start: int) -> np.ndarray:
        cells = cells.combine_chunks()
        if not shape and not cells.null_count:
            return self._numpy(cells)
        rows = np.flatnonzero(self._numpy(cells.is_valid()))
        count, cells = len(cells), cells.drop_null()
        for size in self._nesting[name]:
            if (bad := self._numpy(cells.value_lengths()) != size).any():
                problem = f"its list is not of the first row's shape, {list(shape)}. Pad it."
                raise self.fault(
                    start + rows[bad.argmax() * len(rows) // len(cells)], name, problem
                )
            cells = cells.flatten()
        values = self._numpy(cells).reshape(len(rows), *(self._shapes.get(name) or shape))
        if order := self._orders.get(name):
            values = values.transpose(0, *(axis + 1 for axis in order))
        if len(rows) == count:
            return values
        whole = np.full((count, *shape), np.nan if values.dtype.kind in "biuf" else None)
        whole[rows] = values
        return whole

    def _numpy(self, cells: Any) -> np.ndarray:
        if self._arrow.types.is_decimal(cells.type):
            cells = cells.cast("float64")
        if self._arrow.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        return cells.to_numpy(zero_copy_only=False)


class ArrayTable(Table):
    """An array for each column. Those that are not asked for can have any length."""

    kind = "an array"

    def __init__(self, path: Path, arrays: dict[str, Any]) -> None:
        self.source, self.stored = str(path), arrays
        self._arrays = {name: array for name, array in arrays.items() if array.shape}
        self.columns = [Column(k, v.shape[1:], v.dtype) for k, v in self._arrays.items()]

    def count(self, names: Sequence[str]) -> int:
        lengths = {name: self._arrays[name].shape[0] for name in names}
        if len(set(lengths.values())) > 1:
            raise bad_data(
                self.source, f"each array must have a row for each step, but they have {lengths}."
            )
        return lengths[names[0]]

    def blocks(self, numbers: Sequence[str], labels: Sequence[str]) -> Iterator[Block]:
        arrays = {name: self._arrays[name] for name in (*numbers, *labels)}
        row_bytes = sum(math.prod(a.shape[1:]) * a.dtype.itemsize for a in arrays.values())
        with explaining_damage(self.source, self.kind):
            for block in blocks(self.count(list(arrays)), row_bytes):
                values = {name: array[block] for name, array in arrays.items()}
                yield Block(np.arange(block.start, block.stop), values)


class Hdf5Table(ArrayTable):
    kind = "an HDF5"

    def __init__(self, path: Path, resources: ExitStack) -> None:
        h5py = import_extra("h5py", "hdf5", f"dataset={path}")
        items: dict[str, Any] = {}
        with explaining_damage(str(path), self.kind):
            resources.enter_context(h5py.File(path, "r")).visititems(items.__setitem__)
        if "episode_0/rewards" in items and (path.parent / "metadata.json").exists():
            raise bad_data(str(path), "this is a part of a Minari data set. Give its folder.")
        super().__init__(path, {k: v for k, v in items.items() if isinstance(v, h5py.Dataset)})


class NpzTable(ArrayTable):
    kind = "a .npz"

    def __init__(self, path: Path, resources: ExitStack) -> None:
        with explaining_damage(str(path), self.kind):
            archive = resources.enter_context(zipfile.ZipFile(path))
            self.members = {
                name.removesuffix(".npy"): _Member(resources.enter_context(archive.open(name)))
                for name in archive.namelist()
                if name.endswith(".npy")
            }
        super().__init__(path, self.members)

    def whole_arrays(self) -> dict[str, np.ndarray]:
        with explaining_damage(self.source, self.kind):
            return {name: member.whole() for name, member in self.members.items()}


class _Member:
    """An array in an archive, to be read once from start to end. ``np.load`` reads it whole."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        short = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if short else np.lib.format.read_array_header_2_0
        self.shape, self._by_column, self.dtype = read(file)
        self._whole: np.ndarray | None = None

    def __getitem__(self, block: slice) -> np.ndarray:
        if self.dtype.hasobject:
            raise UserError("dataset: the .npz file holds Python objects. Store arrays of numbers.")
        if not self._by_column:
            return self._read((block.stop - block.start, *self.shape[1:]))
        if self._whole is None:
            self._whole = self._read(self.shape[::-1]).T
        return self._whole[block]

    def whole(self) -> np.ndarray:
        """Return an array that owns its memory, and so can grow in place."""
        if not self.shape:
            return self._read(())
        array = np.empty(self.shape, self.dtype)
        for block in blocks_of(array):
            array[block] = self[block]
        self._whole = None
        return array

    def _read(self, shape: tuple[int, ...]) -> np.ndarray:
        stored = self._file.read(math.prod(shape) * self.dtype.itemsize)
        return np.frombuffer(stored, self.dtype).reshape(shape)
