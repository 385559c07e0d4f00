"""Logged episodes, checked and laid out as the replay lays out its steps."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from softq_torch.envs.actions import ActionSpec
from softq_torch.envs.observations import MASK, Observations, ObservationSpec
from softq_torch.errors import UserError


@dataclass(frozen=True)
class Episodes:
    """``E`` episodes of ``N`` steps in all, end to end, as a file holds them."""

    source: str
    lengths: np.ndarray  # [E]
    observations: Observations  # [N + E, ...]: each episode has one more than it has steps
    steps: Mapping[str, np.ndarray]  # [N]; actions are as the env takes them
    specs: tuple[ObservationSpec, ActionSpec] | None  # what the file says of its spaces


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
        lengths, steps = episodes.lengths, dict(episodes.steps)
        last = lengths.cumsum() - 1
        indices = actions.indices(steps["actions"])
        if (indices < 0).any():
            step = (indices < 0).argmax()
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
        steps["truncated"] = steps["truncated"].copy()
        steps["truncated"][last] |= ~flagged[last]
        rows = {name: np.insert(values, last + 1, 0) for name, values in steps.items()}
        dataset = cls(episodes.source, _conformed(episodes, observations, len(actions)), rows)
        dataset._require_legal_actions()
        return dataset

    def steps_into_episode(self) -> np.ndarray:
        rows = np.arange(len(self.steps["valid"]))
        starts = np.concatenate([[True], ~self.steps["valid"][:-1]])
        return rows - np.maximum.accumulate(rows * starts)

    def logged_actions(self) -> list[int]:
        return np.flatnonzero(np.bincount(self.steps["actions"][self.steps["valid"]])).tolist()

    def fingerprint(self) -> int:
        return zlib.crc32(b"".join(self.steps[name].tobytes() for name in ("actions", "rewards")))

    def _require_legal_actions(self) -> None:
        if MASK in self.observations:
            legal = np.take_along_axis(self.observations[MASK], self.steps["actions"][:, None], 1)
            legal = legal[self.steps["valid"], 0]
            if not legal.all():
                raise bad_data(
                    self.source, f"step {legal.argmin()} takes an action that is masked."
                )


def bad_data(source: str, problem: str) -> UserError:
    return UserError(f"dataset={source}: {problem}")


def _conformed(episodes: Episodes, spec: ObservationSpec, num_actions: int) -> Observations:
    count = episodes.lengths.sum() + len(episodes.lengths)
    arrays = {MASK: np.ones((count, num_actions), dtype=bool)} | episodes.observations
    layout = spec.layout(num_actions)
    for name, (shape, dtype) in layout.items():
        if name not in arrays or arrays[name].shape != (count, *shape):
            found = {key: list(value.shape[1:]) for key, value in episodes.observations.items()}
            raise bad_data(
                episodes.source,
                f"the env's '{name}' has shape {list(shape)}, but the data has {found}. "
                "Use the env, and the wrappers, that it was recorded with.",
            )
        converted = arrays[name].astype(dtype, copy=False)
        if dtype != "float32" and not np.array_equal(converted, arrays[name]):
            raise bad_data(
                episodes.source, f"'{name}' has values that are not {dtype}, as it must."
            )
        arrays[name] = converted
    for leaf in spec.leaves:
        values = arrays[leaf.name].reshape(count, -1)
        if leaf.kind == "categorical" and ((values < leaf.low) | (values > leaf.high)).any():
            raise bad_data(episodes.source, f"'{leaf.name}' has values outside the env's space.")
    return {name: arrays[name] for name in layout}
