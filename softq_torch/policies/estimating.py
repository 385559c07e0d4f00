"""Laying a policy's choices beside a log's, to estimate what the policy is worth."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from softq_torch.agent.acting import Actor
from softq_torch.agent.base import SoftQ
from softq_torch.behaviors.playing import play
from softq_torch.errors import UserError
from softq_torch.logs.sources import read_episodes, specs_of
from softq_torch.logs.table import LogFormat
from softq_torch.logs.trails import trail_of
from softq_torch.logs.worth import FEWEST_EPISODES, worth
from softq_torch.policies.policy import Policy
from softq_torch.programs.program import Mode
from softq_torch.replay.dataset import Dataset
from softq_torch.spaces.actions import ActionSpec, StagedActions
from softq_torch.spaces.observations import ObservationSpec
from softq_torch.spaces.words import Row, folded

MOST_ROWS = 300_000  # beyond these, an estimate takes a sample of the episodes
_ROWS_AT_ONCE = 1024


def estimate(
    policy: Policy | Callable[[Any], Any],
    dataset: str | os.PathLike[str],
    dataset_format: Mapping[str, Any] | None = None,
    greedy: bool = True,
) -> dict[str, Any]:
    """Return a policy's mean undiscounted return of an episode, from a log alone.

    Args:
        policy: From `fit` or `load`, or your own rule: a function from an observation to an action.
        dataset: A log, as ``dataset=`` takes it. Of the log that the policy learned from, only the
            episodes that its run set aside are scored.
        dataset_format: The keys of ``dataset_format``. By default, those of the policy's run.
        greedy: ``False`` estimates the drawn policy.

    Returns:
        ``mean``, and the ``low`` and ``high`` ends of its 95% interval; the log's ``logged_mean``;
        the share of the policy's choices that the log has ``seen``; the ``episodes`` that were
        scored; a ``verdict``, which is ``better``, ``worse`` or ``not known``; and ``notes``.
    """
    if not (isinstance(policy, Policy) or callable(policy)):
        raise UserError("estimate takes a policy, such as load(run), or a function.")
    agent = policy._agent if isinstance(policy, Policy) else None
    config = policy._origin.get("config", {}) if isinstance(policy, Policy) else {}
    keys = config.get("dataset_format", {}) if dataset_format is None else dataset_format
    if unknown := keys.keys() - LogFormat.__dataclass_fields__.keys():
        raise UserError(f"dataset_format has no '{min(unknown)}'. See docs/config.md.")
    specs = (agent.observations, agent.actions) if agent else None
    episodes = read_episodes(os.fspath(dataset), None, LogFormat(**keys), specs)
    specs = specs or specs_of(episodes)
    data = Dataset.from_episodes(episodes, *specs)
    scored, notes = np.ones(data.episode_count, bool), []
    if agent and (own := agent.blueprint.get("log")) and own["fingerprint"] == data.fingerprint():
        if own["held_out"]:
            scored = np.isin(np.arange(len(scored)), own["held_out"])
        else:
            notes = ["The policy learned from these episodes, so the estimate flatters it."]
    if scored.sum() < FEWEST_EPISODES:
        raise UserError(
            f"dataset={dataset} has {scored.sum()} episodes, and an estimate needs "
            f"{FEWEST_EPISODES}. Cut a long one into parts with a truncated column."
        )
    data, kept = sample_of(data, scored)
    if agent:
        found = worth_of(agent, data, scored[kept], greedy)
    else:
        assert callable(policy)
        chosen, notes = _choices_of_a_rule(policy, data, *specs)
        found = _worth(data, specs, chosen, scored[kept])
    return found | {"notes": notes + found["notes"]}


def sample_of(data: Dataset, scored: np.ndarray) -> tuple[Dataset, np.ndarray]:
    """Return a copy of the episodes that an estimate takes, the scored first, and their marks."""
    rows = data.row_counts()
    order = np.random.default_rng(0).permutation(len(rows))
    order = order[np.argsort(~scored[order], kind="stable")]
    count = max(int(np.searchsorted(rows[order].cumsum(), MOST_ROWS)), FEWEST_EPISODES)
    kept = np.isin(np.arange(len(rows)), order[:count])
    return data.episodes(kept), kept


def worth_of(agent: SoftQ, data: Dataset, scored: np.ndarray, greedy: bool) -> dict[str, Any]:
    chosen = _choices(agent, data, greedy)
    return _worth(data, (agent.observations, agent.actions), chosen, scored)


def _worth(
    data: Dataset, specs: tuple[ObservationSpec, ActionSpec], chosen: np.ndarray, scored: np.ndarray
) -> dict[str, Any]:
    steps = data.steps
    chances = None
    if "behavior_log_prob" in steps and not _has_fine_amounts(specs[1]):
        chances = np.exp(steps["behavior_log_prob"].astype(float)).clip(1e-30)
    return worth(trail_of(data, *specs, chosen), chances, scored, seed=0)


def _choices(agent: SoftQ, data: Dataset, greedy: bool) -> np.ndarray:
    """A memory follows the logged actions."""
    rng, logged = np.random.default_rng(0), data.steps["actions"]
    chosen, times = np.zeros_like(logged), data.steps_into_episode()
    if not agent.state_size:
        for rows in np.array_split(np.arange(len(times)), math.ceil(len(times) / _ROWS_AT_ONCE)):
            seen = {name: values[rows] for name, values in data.observations.items()}
            chosen[rows] = play(Actor(agent, len(rows), Mode.EAGER), seen, rng, greedy)[0]
        return chosen
    firsts, lasts = np.flatnonzero(times == 0), np.flatnonzero(~data.steps["valid"])
    actor = Actor(agent, len(firsts), Mode.EAGER)
    for time in range(times.max() + 1):
        rows, goes_on = np.minimum(firsts + time, lasts), firsts + time <= lasts
        seen = {name: values[rows] for name, values in data.observations.items()}
        chosen[rows[goes_on]] = play(actor, seen, rng, greedy)[0][goes_on]
        actor.advance(logged[rows])
    return chosen


def _choices_of_a_rule(
    rule: Callable[[Any], Any], data: Dataset, spec: ObservationSpec, actions: ActionSpec
) -> tuple[np.ndarray, list[str]]:
    """Return its actions, with -1 for one that the log does not have, and a note on those."""
    seen = (spec.observation(data.observations, row) for row in range(len(data.steps["valid"])))
    given = np.array([rule(Row(own) if isinstance(own, dict) else own) for own in seen])
    has_words, logged = actions.table.dtype.kind == "U", actions.table.tolist()
    if given.dtype.kind not in ("U" if has_words else "biuf"):
        wanted = f"one of {logged!s:.200}" if has_words else "numbers"
        raise UserError(f"The rule must always return {wanted}, as the log's actions are.")
    if has_words:
        spellings = {folded(word): word for word in logged}
        given = np.array([spellings.get(folded(word), word) for word in given.tolist()])
    chosen = actions.indices(given)
    lacking = given[(chosen < 0).reshape(len(chosen), -1).any(1) & data.steps["valid"]]
    known = f" The log's are {logged!s:.200}." * has_words
    return chosen, [
        f"The rule takes the action {action!r}, which the log lacks.{known}"
        for action in lacking[:1].tolist()
    ]


def _has_fine_amounts(actions: ActionSpec) -> bool:
    return isinstance(actions, StagedActions) and bool(actions.stages.levels.any())
