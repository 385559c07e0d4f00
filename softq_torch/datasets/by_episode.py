"""Files that keep each episode's arrays apart, or say where to split them, as a table of steps."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from softq_torch.datasets.binary import ArrayTable, explaining_damage
from softq_torch.datasets.columns import role_of
from softq_torch.replay.dataset import bad_data

Episode = dict[str, np.ndarray]

_OFFSETS = "indices", "offsets", "episode_starts", "episode_ends"
_NUMBERED = re.compile(r"(?P<name>\D+)_(?P<number>\d+)")  # as d3rlpy saves them
_GROUPED = re.compile(r".*?(?P<number>\d+)/(?P<name>.+)")  # as robomimic does


def by_episode(table: ArrayTable) -> ArrayTable:
    """Return the table itself if it has neither layout."""
    with explaining_damage(table.source, table.kind):
        episodes = list(_split(table.source, table.stored) or _numbered(table.stored))
    if not episodes:
        return table
    rows = [_with_a_row_a_step(table.source, own, number) for number, own in enumerate(episodes)]
    if any(own.keys() != rows[0].keys() for own in rows):
        raise bad_data(table.source, "its episodes do not all have the same arrays.")
    with explaining_damage(table.source, table.kind):
        arrays = {name: np.concatenate([own[name] for own in rows]) for name in rows[0]}
    return ArrayTable(Path(table.source), arrays)


def _numbered(stored: Mapping[str, Any]) -> Iterator[Episode]:
    """It takes a numbered reward, since numbered observations and actions are only columns."""
    for pattern in _GROUPED, _NUMBERED:
        found: dict[int, dict[str, Any]] = defaultdict(dict)
        for key, array in stored.items():
            if (match := pattern.fullmatch(key)) and role_of(match["name"]):
                found[int(match["number"])][match["name"]] = array
        if found and all("reward" in map(role_of, own) for own in found.values()):
            yield from ({k: _whole(x) for k, x in found[n].items()} for n in sorted(found))
            return


def _split(source: str, stored: Mapping[str, Any]) -> list[Episode]:
    """As imitation saves them. An array has a row for each step, for each episode, or for both."""
    key = next((name for name in _OFFSETS if name in stored), None)
    rewards = next((x for name, x in stored.items() if role_of(name) == "reward"), None)
    if key is None or rewards is None or stored[key].shape[:1] >= rewards.shape[:1]:
        return []
    steps, offsets = rewards.shape[0], _whole(stored[key]).ravel().astype(int)
    cuts = offsets[(offsets != 0) & (offsets != steps)]
    if (np.diff([0, *cuts, steps]) <= 0).any():
        raise bad_data(source, f"'{key}' must rise from 0 to the {steps:,} steps, to split them.")
    count, parts = len(cuts) + 1, {}
    places = {count: np.arange(1, count), steps + count: cuts + np.arange(1, count), steps: cuts}
    for name, array in stored.items():
        if role_of(name) and array.shape:
            if array.shape[0] not in places:
                wanted = f"{steps:,} steps in {count:,} episodes"
                raise bad_data(source, f"'{name}' has {array.shape[0]:,} rows, for {wanted}.")
            parts[name] = np.split(_whole(array), places[array.shape[0]])
    return [{name: own[number] for name, own in parts.items()} for number in range(count)]


def _with_a_row_a_step(source: str, episode: Episode, number: int) -> Episode:
    """A final observation gets a row with no action. An episode's one flag is its last step's."""
    roles = {name: role_of(name) for name in episode}
    steps = len(next(x for name, x in episode.items() if roles[name] == "reward"))
    rows = max(len(np.atleast_1d(x)) for x in episode.values())
    found = {"episode": np.full(rows, number)}
    for name, values in episode.items():
        values = np.atleast_1d(values)
        if roles[name] in ("done", "terminated", "truncated") and len(values) == 1:
            values = (np.arange(steps) == steps - 1) & bool(values.item())
        if len(values) not in (steps, steps + 1):
            problem = f"'{name}' has {len(values):,} rows in episode {number}, of {steps:,} steps."
            raise bad_data(source, problem)
        found[name] = _padded(values, rows)
    return found


def _padded(values: np.ndarray, rows: int) -> np.ndarray:
    if len(values) == rows:
        return values
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan, np.float32)])


def _whole(array: Any) -> np.ndarray:
    return array.whole() if hasattr(array, "whole") else np.asarray(array[()])
