"""Logged episodes, checked and laid out as the replay lays out its steps."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from softq_torch.errors import UserError
from softq_torch.replay.blocks import blocks_of, insert
from softq_torch.spaces.actions import ActionSpec, StagedActions
from softq_torch.spaces.observations import COSTS, MASK, Observations, ObservationSpec, Specs
from softq_torch.support.capacity import require_memory

# What a step takes beyond a file's arrays: its action's index, its flags and the work of ordering.
_EXTRA_STEP_BYTES = 24


@dataclass(frozen=True)
class Episodes:
    """``E`` episodes of ``N`` steps in all, end to end, as a file holds them."""

    source: str
    lengths: np.ndarray  # [E]
    observations: Observations  # [N + E, ...]: each episode has one more than it has steps
    steps: dict[str, np.ndarray]  # [N]; actions are as the env takes them
    specs: Specs | None  # what the file says of its spaces
    # For an observation's part, or the actions, that are words: the word of each number.
    words: Mapping[str, Sequence[str]] = field(default_factory=dict)
    columns: str = ""  # which of a table's have which role
    input_names: Sequence[str] = ()  # the observation's columns, where it is one vector of them
    has_densities: bool = False  # if its actions are amounts, in place of probabilities
    unused: Sequence[str] = ()  # of a table's columns


@dataclass(frozen=True)
class Dataset:
    """One stream of ``N + E`` rows, in which a filler step follows each final observation."""

    source: str
    observations: Observations
    steps: dict[str, np.ndarray]

    @classmethod
    def from_episodes(
        cls, episodes: Episodes, observations: ObservationSpec, actions: ActionSpec
    ) -> "Dataset":
        """Take over the arrays of ``episodes``, which is left with no steps."""
        steps, last = episodes.steps, episodes.lengths.cumsum() - 1
        indices = (
            steps["actions"].astype(int)
            if "action" in episodes.words
            else action_indices(actions, steps["actions"])
        )
        if (indices < 0).any():
            step = np.argwhere(indices < 0)[0][0]
            raise bad_data(
                episodes.source,
                f"action {steps['actions'][step]} of step {step} is none of the {len(actions)} "
                "actions of the env. Check env.id and env.action_bins.",
            )
        flagged = steps["terminated"] | steps["truncated"]
        if early := np.setdiff1d(np.flatnonzero(flagged), last).tolist():
            raise bad_data(episodes.source, f"step {early[0]} is flagged, but its episode goes on.")
        # An episode that just stops was cut short, so it bootstraps like a time limit.
        steps |= {"actions": indices, "valid": np.ones_like(flagged)}
        if episodes.has_densities and "behavior_log_prob" in steps:
            steps["behavior_log_prob"] = _of_the_grid(steps["behavior_log_prob"], actions)
        del indices  # so that it can grow in place
        steps["truncated"] = steps["truncated"].copy()
        steps["truncated"][last] |= ~flagged[last]
        rows = {name: steps.pop(name) for name in list(steps)}
        for name in list(rows):
            insert(rows, name, last + 1)
        dataset = cls(episodes.source, _conformed(episodes, observations, len(actions)), rows)
        if "costs" in rows:
            dataset.observations[COSTS] = np.roll(rows.pop("costs"), 1, 0)
        dataset._require_legal_actions(actions)
        return dataset

    @property
    def episode_count(self) -> int:
        return int(np.count_nonzero(~self.steps["valid"]))

    def row_counts(self) -> np.ndarray:
        """Return each episode's, with its filler."""
        return np.diff(np.flatnonzero(~self.steps["valid"]), prepend=-1)

    def lengths_and_terminations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return those of the episodes that have a real step."""
        valid, times = self.steps["valid"], self.steps_into_episode()
        lasts = np.flatnonzero(valid[:-1] & ~valid[1:])
        return times[lasts] + 1, self.steps["terminated"][lasts]

    def rows_of(self, episodes: np.ndarray) -> np.ndarray:
        """Return which rows belong to the marked episodes."""
        return np.repeat(episodes, self.row_counts())

    def episodes(self, marked: np.ndarray) -> "Dataset":
        """Return a copy of those."""
        rows = self.rows_of(marked)
        observations = {name: values[rows] for name, values in self.observations.items()}
        return Dataset(self.source, observations, {k: v[rows] for k, v in self.steps.items()})

    def of_a_cost(self, place: int) -> "Dataset":
        """Return it with that cost as the reward."""
        costs = np.roll(self.observations[COSTS][:, place], -1) * self.steps["valid"]
        return replace(self, steps=self.steps | {"rewards": costs})

    def steps_into_episode(self) -> np.ndarray:
        rows = np.arange(len(self.steps["valid"]))
        starts = np.concatenate([[True], ~self.steps["valid"][:-1]])
        return rows - np.maximum.accumulate(rows * starts)

    def logged_actions(self, spec: ActionSpec) -> list[int]:
        actions, valid = self.steps["actions"], self.steps["valid"]
        found = [
            np.flatnonzero(np.bincount(spec.entries(actions[b])[valid[b]].ravel()))
            for b in blocks_of(actions)
        ]
        return np.unique(np.concatenate(found)).tolist()

    def missing_readings(self, of_steps_only: bool = False) -> dict[str, np.ndarray]:
        """Return how often each entry is missing, for the parts that have such an entry."""
        rows = self.steps["valid"] | (not of_steps_only)
        counts = {
            name: sum(np.isnan(values[b][rows[b]]).sum(0) for b in blocks_of(values))
            for name, values in self.observations.items()
            if values.dtype.kind == "f"
        }
        return {name: np.ravel(own) for name, own in counts.items() if np.any(own)}

    def with_its_gaps(self, spec: ObservationSpec) -> ObservationSpec:
        """Mark the entries of plain vectors that are missing at times."""
        gaps = self.missing_readings()
        leaves = (
            replace(leaf, missing=tuple(np.flatnonzero(gaps[leaf.name]).tolist()))
            if leaf.name in gaps and leaf.kind == "vector" and not (leaf.group or leaf.is_board)
            else leaf
            for leaf in spec.leaves
        )
        return replace(spec, leaves=tuple(leaves))

    def require_readable(self, spec: ObservationSpec) -> None:
        leaves = {leaf.name: leaf for leaf in spec.leaves}
        for name, counts in self.missing_readings().items():
            if unknown := sorted(set(np.flatnonzero(counts).tolist()) - set(leaves[name].missing)):
                own = (
                    leaves[name].columns[unknown[0]]
                    if leaves[name].columns
                    else f"{name}[{unknown[0]}]"
                )
                raise bad_data(
                    self.source,
                    f"'{own}' has missing values, which this policy cannot read: it never met one "
                    "there, or that part is no plain vector. Fill them in, or train a new policy.",
                )

    def fingerprint(self) -> int:
        return zlib.crc32(self.steps["rewards"].data, zlib.crc32(self.steps["actions"].data))

    def _require_legal_actions(self, actions: ActionSpec) -> None:
        if MASK in self.observations:
            entries = actions.entries(self.steps["actions"])
            legal = np.take_along_axis(self.observations[MASK], entries, 1)
            legal = np.ravel(legal[self.steps["valid"]].all(1))
            if not legal.all():
                raise bad_data(
                    self.source, f"step {legal.argmin()} takes an action that is masked."
                )


def bad_data(source: str, problem: str) -> UserError:
    return UserError(f"dataset={source}: {problem}")


def require_room(source: str, count: int, row_bytes: int) -> None:
    """Refuse, before any of it is read, data that would not fit in memory."""
    require_memory(
        count * (row_bytes + _EXTRA_STEP_BYTES),
        f"dataset={source}, with about {count:,} steps,",
        "Use fewer episodes or columns, or a machine with more memory.",
    )


def action_indices(spec: ActionSpec, actions: np.ndarray) -> np.ndarray:
    """Return ``spec.indices(actions)``, in linear time and little memory."""
    indices = np.empty((len(actions), *spec.index_shape), np.int64)
    for block in blocks_of(actions):
        if (
            actions.ndim == 1 and not spec.index_shape
        ):  # sorting numbers is many times quicker than sorting rows
            distinct = np.unique(actions[block])
            indices[block] = spec.indices(distinct)[np.searchsorted(distinct, actions[block])]
        else:
            indices[block] = spec.indices(actions[block])
    return indices


def _of_the_grid(log_densities: np.ndarray, actions: ActionSpec) -> np.ndarray:
    """Return the chance of the nearest amount that the policy has."""
    if isinstance(actions, StagedActions):
        widths = actions.grid[2][~np.array(actions.is_whole)]
        log_densities = log_densities + np.float32(np.log(widths[widths > 0]).sum())
    return log_densities.clip(max=0)


def _conformed(episodes: Episodes, spec: ObservationSpec, num_actions: int) -> Observations:
    count = episodes.lengths.sum() + len(episodes.lengths)
    arrays, layout = dict(episodes.observations), spec.layout(num_actions)
    if MASK in layout and MASK not in arrays:
        arrays[MASK] = np.ones((count, num_actions), dtype=bool)
    for name, (shape, dtype) in layout.items():
        if name not in arrays or arrays[name].shape != (count, *shape):
            found = {key: list(value.shape[1:]) for key, value in episodes.observations.items()}
            raise bad_data(
                episodes.source,
                f"the env's '{name}' has shape {list(shape)}, but the data has {found}. "
                "Use the env, and the wrappers, that it was recorded with.",
            )
        converted = arrays[name].astype(dtype, copy=False)
        if dtype not in ("float32", "float64", arrays[name].dtype) and not np.array_equal(
            converted, arrays[name]
        ):
            raise bad_data(
                episodes.source, f"'{name}' has values that are not {dtype}, as it must."
            )
        arrays[name] = converted
    for leaf in spec.leaves:
        values = arrays[leaf.name].reshape(count, -1)
        if leaf.kind == "categorical" and ((values < leaf.low) | (values > leaf.high)).any():
            raise bad_data(episodes.source, f"'{leaf.name}' has values outside the env's space.")
    return {name: arrays[name] for name in layout}
