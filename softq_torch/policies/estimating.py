"""Laying a policy's choices beside a log's, to estimate the policy's return."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from softq_torch.agent.acting import Actor
from softq_torch.behaviors.playing import play
from softq_torch.core.policy import SoftQ
from softq_torch.datasets.sources import read_episodes, specs_of
from softq_torch.datasets.table import LogFormat
from softq_torch.envs.foreign import plain
from softq_torch.errors import UserError
from softq_torch.ope.estimators import FEWEST_EPISODES, estimate_return
from softq_torch.ope.trajectories import trajectories_of
from softq_torch.policies.policy import Policy
from softq_torch.policies.rules import Rule
from softq_torch.programs.program import Mode
from softq_torch.replay.dataset import Dataset
from softq_torch.spaces.actions import ActionSpec, StagedActions
from softq_torch.spaces.observations import COSTS, MASK, ObservationSpec, Specs
from softq_torch.spaces.words import Row, folded
from softq_torch.support.global_streams import seeded_globals

MOST_ROWS = 300_000  # beyond these, an estimate takes a sample of the episodes
_ROWS_AT_ONCE = 1024
_FLATTERS = "The policy learned from these episodes, so the estimate flatters it."


class Log(NamedTuple):
    data: Dataset
    specs: Specs
    input_names: Sequence[str] = ()
    limits: Mapping[str, float] = {}  # on the costs that the data has


def estimate(
    policy: Policy | Callable[[Any], Any],
    dataset: str | os.PathLike[str],
    dataset_format: Mapping[str, Any] | None = None,
    greedy: bool = True,
) -> dict[str, Any]:
    """Return a policy's mean undiscounted return of an episode, from a log alone.

    Args:
        policy: From `fit` or `load`, or your own rule: a function from an observation to an action,
            or to a probability for each of the log's listed actions.
        dataset: A log, as ``dataset=`` takes it. Of the log that the policy learned from, only the
            episodes that its run set aside are scored.
        dataset_format: The keys of ``dataset_format``. By default, those of the policy's run.
        greedy: ``False`` estimates the drawn policy.

    Returns:
        ``mean``, and the ``low`` and ``high`` ends of its 95% interval; the log's ``logged_mean``;
        the share of the policy's choices that the log has ``seen``; the ``episodes`` that were
        scored; a ``verdict``, which is ``better``, ``worse`` or ``not known``; and ``notes``.
        A policy with limits also gets each cost's figures, under ``constraints``.
    """
    if not (isinstance(policy, Policy) or callable(policy)):
        raise UserError("estimate takes a policy, such as load(run), or a function.")
    subject = policy._agent if isinstance(policy, Policy) else Rule(policy, "The rule")
    log = open_log(dataset, format_of([policy], dataset_format), subject)
    scored, notes = np.ones(log.data.episode_count, bool), []
    if (held_out := held_out_of(subject, log.data)) is not None:
        scored = held_out if held_out.any() else scored
        notes = [_FLATTERS] * (not held_out.any())
    require_episodes(log.data, scored)
    data, kept = sample_of(log.data, scored)
    found = estimate_on(subject, log._replace(data=data), scored[kept], greedy)
    return found | {"notes": notes + found["notes"]}


def format_of(policies: Sequence[Any], given: Mapping[str, Any] | None) -> LogFormat:
    """Return the one that is given, or else that of the first policy with a run."""
    configs = [own._origin.get("config", {}) for own in policies if isinstance(own, Policy)]
    config = configs[0] if configs else {}
    keys = config.get("dataset_format", {}) if given is None else given
    if unknown := keys.keys() - LogFormat.__dataclass_fields__.keys():
        raise UserError(f"dataset_format has no '{min(unknown)}'. See docs/config.md.")
    return LogFormat(**keys)


def open_log(dataset: str | os.PathLike[str], log_format: LogFormat, reader: Any) -> Log:
    """Read it in the spaces of the ``reader`` if that is an agent, and else in its own."""
    specs = (reader.observations, reader.actions) if isinstance(reader, SoftQ) else None
    limits = reader.limits if isinstance(reader, SoftQ) else {}
    episodes = read_episodes(os.fspath(dataset), None, replace(log_format, costs=[*limits]), specs)
    specs = specs or specs_of(episodes)
    data = Dataset.from_episodes(episodes, *specs)
    if isinstance(reader, SoftQ):
        data.require_readable(specs[0])
    else:
        specs = data.with_its_gaps(specs[0]), specs[1]
    return Log(data, specs, episodes.input_names, limits if COSTS in data.observations else {})


def held_out_of(subject: SoftQ | Rule, data: Dataset) -> np.ndarray | None:
    """If it learned from this log, return which episodes it did not learn from."""

    def of(blueprint: Mapping[str, Any]) -> Iterator[np.ndarray]:
        if (own := blueprint.get("log")) and own["fingerprint"] == data.fingerprint():
            yield np.isin(np.arange(data.episode_count), own["held_out"])
        for part in blueprint.get("parts", ()):
            yield from of(part)

    found = list(of(subject.blueprint)) if isinstance(subject, SoftQ) else []
    return np.all(found, 0) if found else None


def require_episodes(data: Dataset, scored: np.ndarray) -> None:
    if scored.sum() < FEWEST_EPISODES:
        raise UserError(
            f"dataset={data.source} has {scored.sum()} episodes, and an estimate needs "
            f"{FEWEST_EPISODES}. Cut a long one into parts with a truncated column."
        )


def sample_of(data: Dataset, scored: np.ndarray) -> tuple[Dataset, np.ndarray]:
    """Return a copy of the episodes that an estimate takes, the scored first, and their marks."""
    rows = data.row_counts()
    order = np.random.default_rng(0).permutation(len(rows))
    order = order[np.argsort(~scored[order], kind="stable")]
    count = max(int(np.searchsorted(rows[order].cumsum(), MOST_ROWS)), FEWEST_EPISODES)
    kept = np.isin(np.arange(len(rows)), order[:count])
    return data.episodes(kept), kept


def estimate_of(agent: SoftQ, data: Dataset, scored: np.ndarray, greedy: bool) -> dict[str, Any]:
    log = Log(data, (agent.observations, agent.actions), limits=agent.limits)
    return estimate_on(agent, log, scored, greedy)


def estimate_on(
    subject: SoftQ | Rule, log: Log, scored: np.ndarray, greedy: bool
) -> dict[str, Any]:
    chosen, notes = choices_of(subject, log, greedy)
    chances = logged_chances(log.data, log.specs[1])
    found = estimate_return(trajectories_of(log.data, *log.specs, chosen), chances, scored, seed=0)
    if isinstance(subject, SoftQ) and log.limits:
        found["greedy"] = greedy and not subject.needs_draws
        costs = cost_estimates(log, chosen, scored)
        found["constraints"] = {
            k: costs[k] | {"multiplier": m} for k, m in subject.multipliers.items()
        }
    elif isinstance(subject, SoftQ) and subject.limits:
        notes.append(f"The log lacks a column for one of these costs: {', '.join(subject.limits)}.")
    return found | {"notes": notes + found["notes"]}


def cost_estimates(log: Log, chosen: np.ndarray, scored: np.ndarray) -> dict[str, dict[str, float]]:
    chances, costs = logged_chances(log.data, log.specs[1]), {}
    for place, (name, limit) in enumerate(log.limits.items()):
        paid = trajectories_of(log.data.of_a_cost(place), *log.specs, chosen)
        found = estimate_return(paid, chances, scored, seed=0)
        costs[name] = {key: found[key] for key in ("mean", "low", "high")} | {"limit": limit}
    return costs


def logged_chances(data: Dataset, actions: ActionSpec) -> np.ndarray | None:
    """Return the logger's chance of each of its actions, if the log has them."""
    if "behavior_log_prob" not in data.steps or has_fine_amounts(actions):
        return None
    return np.exp(data.steps["behavior_log_prob"].astype(float)).clip(1e-30)


def choices_of(subject: SoftQ | Rule, log: Log, greedy: bool) -> tuple[np.ndarray, list[str]]:
    """Return its action in each row, with -1 for one that the log lacks, and a note on those."""
    if isinstance(subject, Rule):
        return _choices_of_a_rule(subject, log.data, *log.specs)
    return _choices(subject, log.data, greedy and not subject.needs_draws), []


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
    rule: Rule, data: Dataset, spec: ObservationSpec, actions: ActionSpec
) -> tuple[np.ndarray, list[str]]:
    masks, answers = data.observations.get(MASK), []
    with seeded_globals(0):
        for row, time in enumerate(data.steps_into_episode().tolist()):
            if not time:
                rule.reset()
            seen = deepcopy(spec.observation(data.observations, row))
            mask = None if masks is None else masks[row].copy()
            answers.append(rule(Row(seen) if isinstance(seen, dict) else seen, mask))
    try:
        given = np.array([actions.flat(plain(answer)) for answer in answers])
    except (TypeError, ValueError, LookupError):
        given = np.array([None])
    if _are_chances(given, actions):  # one draw in each row is as good for an estimate
        draws = np.random.default_rng(0).random((len(given), 1))
        return (given.cumsum(1) < draws * given.sum(1, keepdims=True)).sum(1), []
    has_words, logged = actions.table.dtype.kind == "U", actions.table.tolist()
    if given.dtype.kind not in ("U" if has_words else "biuf") or (given != given).any():
        wanted = f"one of {logged!s:.200}" if has_words else "numbers"
        raise UserError(f"{rule.name} must always return {wanted}, as the log's actions are.")
    if has_words:
        spellings = {folded(word): word for word in logged}
        given = np.array([spellings.get(folded(word), word) for word in given.tolist()])
    if not has_words and given[0].size != np.size(
        actions.values(np.zeros(actions.index_shape, int))
    ):
        raise UserError(
            f"{rule.name} returned {given[0].size} numbers, which are neither one of the log's "
            f"actions nor a probability for each of its {len(actions):,}, adding up to 1."
        )
    chosen = actions.indices(given)
    lacking = given[(chosen < 0).reshape(len(chosen), -1).any(1) & data.steps["valid"]]
    known = f" The log's are {logged!s:.200}." * has_words
    return chosen, [
        f"{rule.name} takes the action {action!r}, which the log lacks.{known}"
        for action in lacking[:1].tolist()
    ]


def _are_chances(given: np.ndarray, actions: ActionSpec) -> bool:
    """Whether each row has a probability for each of a list of actions, and is no such action."""
    is_listed = (
        not actions.index_shape and given.shape[1:] == (len(actions),) != actions.table.shape[1:]
    )
    if not (is_listed and len(actions) > 1 and given.dtype.kind in "biuf"):
        return False
    return bool((given >= 0).all() and np.allclose(given.sum(1), 1, atol=1e-3))


def has_fine_amounts(actions: ActionSpec) -> bool:
    return isinstance(actions, StagedActions) and bool(actions.stages.levels.any())
