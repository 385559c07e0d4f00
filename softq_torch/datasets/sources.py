"""Opening what ``dataset=`` names: a file of logged steps or a local Minari data set."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from softq_torch.datasets.binary import Hdf5Table, NpzTable, ParquetTable
from softq_torch.datasets.by_episode import by_episode
from softq_torch.datasets.episodes import read_log
from softq_torch.datasets.json_lines import JsonLinesTable
from softq_torch.datasets.minari_data import read_minari
from softq_torch.datasets.npz import has_a_row_a_step, read_npz
from softq_torch.datasets.table import LogFormat, PartsTable, Table, parts_in
from softq_torch.datasets.text import CsvTable
from softq_torch.replay.blocks import blocks_of
from softq_torch.replay.dataset import Episodes, bad_data
from softq_torch.spaces.action_spaces import actions_of
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import MASK, ObservationSpec, Specs
from softq_torch.support.files import expand_home

_MOST_LISTED_AMOUNTS = 32
_JSON = ".jsonl", ".ndjson", ".json"
_TEXT, _PARQUET, _HDF5 = (".csv", ".tsv", ".txt"), (".parquet", ".pq"), (".hdf5", ".h5", ".hdf")


def read_episodes(
    source: str,
    action_bins: int | None,
    log_format: LogFormat | None = None,
    specs: Specs | None = None,
) -> Episodes:
    """``specs`` are the env's, if there is one. They give a table's columns their shapes."""
    path, log_format = expand_home(source), log_format or LogFormat()
    if path.is_file():
        with ExitStack() as resources:
            table = _open_table(path, log_format, resources)
            is_described = log_format.columns or log_format.episodes != "auto"
            if isinstance(table, NpzTable) and not (is_described or has_a_row_a_step(table)):
                episodes = read_npz(table)
            else:
                return read_log(table, log_format, specs)
    elif path.is_dir() and (paths := _parts_of_a_log(path)):
        table = PartsTable(path, paths, lambda part, own: _open_table(part, log_format, own))
        return read_log(table, log_format, specs)
    elif path.suffix.lower() in (".npz", *_TEXT, *_JSON, *_PARQUET, *_HDF5):
        problem = (
            "it holds no .parquet, .csv or .jsonl part."
            if path.is_dir()
            else "there is no such file."
        )
        raise bad_data(source, problem)
    else:
        episodes = read_minari(source, path, action_bins)
    for name, values in (*episodes.observations.items(), *episodes.steps.items()):
        if values.dtype.kind not in "biuf":
            raise bad_data(source, f"'{name}' must hold numbers, not {values.dtype}.")
        for block in blocks_of(values) if values.dtype.kind == "f" else ():
            if not (finite := np.isfinite(values[block])).all():
                row = block.start + np.argwhere(~finite)[0, 0]
                raise bad_data(source, f"'{name}' has a NaN or an infinity in row {row}.")
    return episodes


def _parts_of_a_log(folder: Path) -> list[Path]:
    is_minari = any((folder / name).exists() for name in ("metadata.json", "data/metadata.json"))
    found = (parts_in(folder, suffixes) for suffixes in (_PARQUET, _TEXT[:2], _JSON))
    return [] if is_minari else next(filter(None, found), [])


def _open_table(path: Path, log_format: LogFormat, resources: ExitStack) -> Table:
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise bad_data(str(path), f"it cannot be read ({error.strerror}).") from None
    suffix = path.suffix.lower()
    if suffix == ".npz" or (start == b"PK\x03\x04" and suffix not in (".xlsx", ".ods")):
        return by_episode(NpzTable(path, resources))
    if suffix in _PARQUET and not start:  # as a job that wrote nothing leaves it
        return CsvTable(path, log_format)
    if suffix in _PARQUET or start == b"PAR1":
        return ParquetTable(path, resources)
    if suffix in _HDF5 or start == b"\x89HDF":
        return by_episode(Hdf5Table(path, resources))
    if suffix in _JSON:
        return JsonLinesTable(path, log_format)
    if suffix in _TEXT:
        return CsvTable(path, log_format)
    raise bad_data(
        str(path), "it is not a .csv, .jsonl, .parquet, .hdf5 or .npz file. Save it as one."
    )


def specs_of(episodes: Episodes) -> Specs:
    """Return the spaces that the file states, or else the plainest ones that hold its values."""
    if episodes.specs:
        return episodes.specs
    mask, words = episodes.observations.get(MASK), episodes.words
    parts: dict[str, Any] = {
        name.removeprefix("obs."): spaces.Discrete(len(words[name]))
        if name in words
        else _space_of(values)
        for name, values in episodes.observations.items()
        if name != MASK
    }
    # A Dict would sort its keys, and a row with words is given in the order of its columns.
    nested = (
        spaces.Dict(list(parts.items()) if words.keys() - {"action"} else parts)
        if len(parts) > 1 or "obs" not in episodes.observations
        else parts["obs"]
    )
    spec = ObservationSpec.from_space(nested, mask is not None)
    columns = {"obs": tuple(episodes.input_names)} if len(episodes.input_names) > 1 else {}
    leaves = (
        replace(leaf, words=tuple(words.get(leaf.name, ())), columns=columns.get(leaf.name, ()))
        for leaf in spec.leaves
    )
    return replace(spec, leaves=tuple(leaves)), _actions_in(episodes)


def _actions_in(episodes: Episodes) -> ActionSpec:
    actions, mask = episodes.steps["actions"], episodes.observations.get(MASK)
    space: spaces.Space
    if "action" in episodes.words:
        if mask is not None:
            raise bad_data(episodes.source, "a mask needs actions that are numbers. Number them.")
        return ActionSpec(np.array(episodes.words["action"]))
    if any((actions[block] % 1).any() for block in blocks_of(actions)):
        if actions.ndim == 1 and len(distinct := np.unique(actions)) <= _MOST_LISTED_AMOUNTS:
            return ActionSpec(np.array([float(str(amount)) for amount in distinct]))
        space = spaces.Box(
            np.array(actions.min(0), np.float32), np.array(actions.max(0), np.float32)
        )
    elif actions.size != len(actions):
        start = np.minimum(actions.min(0), 0).astype(int)
        space = spaces.MultiDiscrete(actions.max(0).astype(int) + 1 - start, start=start)
    else:
        space = _discrete(actions) if mask is None else spaces.Discrete(mask.shape[-1])
    return actions_of(space, None, episodes.source)


def _space_of(values: np.ndarray) -> spaces.Space:
    if values.ndim == 1 and values.dtype.kind in "iu":
        return _discrete(values)
    if values.dtype in (np.uint8, np.bool_):
        return spaces.Box(
            0, 255 if values.dtype == np.uint8 else 1, values.shape[1:], values.dtype.type
        )
    return spaces.Box(-np.inf, np.inf, values.shape[1:])


def _discrete(values: np.ndarray) -> spaces.Discrete:
    start = min(int(values.min()), 0)
    return spaces.Discrete(int(values.max()) + 1 - start, start=start)
