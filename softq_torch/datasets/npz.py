"""The ``.npz`` format of docs/offline.md, and recording episodes for it."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from softq_torch.datasets.binary import NpzTable
from softq_torch.envs.collect.collector import Transition
from softq_torch.replay.blocks import insert
from softq_torch.replay.dataset import Episodes, bad_data, require_room
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import MASK, Observations, ObservationSpec
from softq_torch.support.files import FORMAT_VERSION, replacing

_STORED = "observations"  # what the file calls "obs"
_FIELDS = "actions", "rewards", "terminated", "truncated", "behavior_log_prob"


def write_npz(episodes: Episodes, path: Path) -> None:
    arrays: dict[str, Any] = {
        name if name == MASK else _STORED + name.removeprefix("obs"): values
        for name, values in episodes.observations.items()
    }
    arrays |= {**episodes.steps, "episode_lengths": episodes.lengths}
    if episodes.specs:
        arrays["spaces"] = json.dumps([spec.to_dict() for spec in episodes.specs])
    with replacing(path) as file:
        np.savez_compressed(file, format_version=FORMAT_VERSION, **arrays)


def has_a_row_a_step(table: NpzTable) -> bool:
    """Whether the file is a log, as D4RL's are, and not in the format that is read here."""
    lengths = {name: member.shape[:1] for name, member in table.members.items()}
    if lengths.keys() & {"episode_lengths", "format_version"}:
        return False
    seen = [length for name, length in lengths.items() if name.partition(".")[0] == _STORED]
    if not (seen and lengths.keys() >= {"actions", "rewards", "terminated"}):
        return True
    paired = any(name.startswith(f"next_{_STORED}") for name in lengths)
    return seen[0] == lengths["actions"] and not paired


def read_npz(table: NpzTable) -> Episodes:
    members = table.members.values()
    count = max(max(member.shape[:1], default=1) for member in members) or 1
    size = sum(math.prod(member.shape) * member.dtype.itemsize for member in members)
    require_room(table.source, count, size // count)
    source, arrays = table.source, _arrays(table)
    observations, following = _named(arrays, _STORED), _named(arrays, f"next_{_STORED}")
    missing = [name for name in ("actions", "rewards", "terminated") if name not in arrays]
    if missing or not observations:
        raise bad_data(
            source,
            f"there is no array '{(*missing, _STORED)[0]}' among {list(arrays)}. "
            "It needs observations, actions, rewards and terminated: see docs/offline.md.",
        )
    steps = checked_steps(source, arrays)
    count = len(steps["rewards"])
    ends = _episode_ends(source, arrays, steps, observations, following)
    for name in [name for name in arrays if name != "spaces"]:
        del arrays[name]  # so that the observations can grow in place
    for name in list(observations) if following else ():
        insert(observations, name, ends, following.pop(name)[ends - 1])
    for name, values in observations.items():
        if len(values) != count + len(ends):
            raise bad_data(
                source,
                f"{count} steps in {len(ends)} episodes need {count + len(ends)} of '{name}', and "
                f"there are {len(values)}. Include each episode's final observation, and give "
                "episode_lengths if an episode ends with no flag; or add next_observations.",
            )
    specs = None
    if "spaces" in arrays:
        stored = json.loads(str(arrays["spaces"]))
        specs = ObservationSpec.from_dict(stored[0]), ActionSpec.from_dict(stored[1])
    lengths = np.diff(ends, prepend=0)
    return Episodes(source, lengths, observations, steps, specs, has_densities=not specs)


def checked_steps(source: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the arrays that have one entry for each step, with flags as booleans."""
    count = len(np.atleast_1d(arrays["actions"]))
    if count == 0 or arrays["actions"].ndim == 0:
        raise bad_data(source, "it holds no steps.")
    steps = {"actions": arrays["actions"], "truncated": np.zeros(count, dtype=bool)}
    for name in {"rewards", "terminated", "truncated", "behavior_log_prob"} & arrays.keys():
        values = arrays[name]
        if values.shape not in [(count,), (count, 1)]:
            raise bad_data(source, f"'{name}' has shape {values.shape}, for {count} actions.")
        if values.dtype.kind not in "biuf":
            raise bad_data(source, f"'{name}' must hold numbers, not {values.dtype}.")
        is_flag = name in ("terminated", "truncated")
        if is_flag and not np.isin(values, (0, 1)).all():
            raise bad_data(source, f"'{name}' must hold booleans, or 0 and 1.")
        if (
            name == "behavior_log_prob"
            and (values > 1e-5).any()
            and not (steps["actions"] % 1).any()
        ):
            raise bad_data(source, f"'{name}' has positive values. Store logarithms.")
        steps[name] = values.reshape(count).astype(bool if is_flag else np.float32)
    return steps


def _arrays(table: NpzTable) -> dict[str, np.ndarray]:
    path = table.source
    if any(member.dtype.hasobject for member in table.members.values()):
        raise bad_data(path, "it holds Python objects. Store arrays of numbers.")
    arrays = table.whole_arrays()
    if (version := int(arrays.get("format_version", FORMAT_VERSION))) > FORMAT_VERSION:
        raise bad_data(
            path,
            f"it has format version {version}, newer than the {FORMAT_VERSION} that this release "
            "reads. Upgrade softq_torch.",
        )
    return arrays


def _named(arrays: dict[str, np.ndarray], prefix: str) -> Observations:
    named = {
        "obs" + name.removeprefix(prefix): np.atleast_1d(values)
        for name, values in arrays.items()
        if name.partition(".")[0] == prefix
    }
    mask = prefix.removesuffix(_STORED) + MASK
    return named | ({MASK: arrays[mask]} if named and mask in arrays else {})


def _episode_ends(
    source: str,
    arrays: dict[str, np.ndarray],
    steps: dict[str, np.ndarray],
    observations: Observations,
    following: Observations,
) -> np.ndarray:
    """Return the number of steps up to the end of each episode."""
    ended = steps["terminated"] | steps["truncated"]
    ended[-1] = True
    for name, values in observations.items() if following else ():
        if (
            name not in following
            or not len(ended) == len(values)
            or values.shape != following[name].shape
        ):
            raise bad_data(
                source, f"'{name}' and its next_ twin must each have a row for each step."
            )
        ended[:-1] |= (following[name][:-1] != values[1:]).any(tuple(range(1, values.ndim)))
    if "episode_lengths" not in arrays:
        return np.flatnonzero(ended) + 1
    lengths = arrays["episode_lengths"].ravel().astype(int)
    if (lengths < 1).any() or lengths.sum() != len(ended):
        raise bad_data(
            source, f"episode_lengths must be positive and add up to {len(ended)} steps."
        )
    return lengths.cumsum()


def record(
    transitions: Iterable[Transition], observations: ObservationSpec, actions: ActionSpec
) -> Episodes:
    """Return the episodes that end within ``transitions``, in the order of their ends."""
    running: dict[int, tuple[list[Observations], list[dict[str, np.ndarray]]]] = {}
    seen, steps, lengths = [], [], []
    for transition in transitions:
        if transition.cut is not None:  # an episode that its env's failure cut short is left out
            running = {env: own for env, own in running.items() if not transition.cut[env]}
        for env in np.flatnonzero(transition.valid).tolist():
            own_seen, own_steps = running.setdefault(env, ([], []))
            own_seen.append(_row(transition.observations, env))
            own_steps.append({name: getattr(transition, name)[env] for name in _FIELDS})
            if transition.terminated[env] or transition.truncated[env]:
                seen += [*own_seen, _row(transition.next_observations, env)]
                steps += own_steps
                lengths.append(len(running.pop(env)[1]))
    columns = _stacked(steps)
    columns["actions"] = actions.values(columns["actions"])
    return Episodes(
        "recording", np.array(lengths), _stacked(seen), columns, (observations, actions)
    )


def _row(observations: Observations, env: int) -> Observations:
    return {name: values[env].copy() for name, values in observations.items()}


def _stacked(rows: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
