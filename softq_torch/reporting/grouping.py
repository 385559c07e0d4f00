"""Sorting runs into envs, and each env's runs into groups that differ only in their seeds."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from softq_torch.reporting.labels import chosen, label, label_groups, printable
from softq_torch.reporting.reading import FACTORY, Result, Run
from softq_torch.reporting.statistics import bootstrap_interval, interquartile_mean

# These change neither what is learned nor the score to expect.
_INCIDENTAL = (
    "seed",
    "device",
    "threads",
    "compile",
    "env.vectorization",
    "eval.every_steps",
    "eval.episodes",
    "eval.video",
    "eval.baseline",
    "eval.margin",
    "checkpoint",
    "log",
)


@dataclass(frozen=True)
class Summary:
    """A group's final scores. What cannot be told from its seeds is NaN."""

    iqm: float = math.nan
    low: float = math.nan
    high: float = math.nan
    mean: float = math.nan
    train_seconds: float = math.nan


@dataclass(frozen=True)
class Group:
    label: str
    results: list[Result]  # one for each seed that ended with a score
    left_out: int
    method: str  # what it has in common with its likes on other envs
    warned: int  # how many of the results have a note

    @property
    def scores(self) -> list[float]:
        return [result.score for result in self.results if result.score is not None]

    @cached_property
    def summary(self) -> Summary:
        if not (scores := self.scores):
            return Summary()
        seconds = np.median([result.train_seconds for result in self.results])
        figures = interquartile_mean(scores), *bootstrap_interval(scores), np.mean(scores), seconds
        return Summary(*map(float, figures))


@dataclass(frozen=True)
class Comparison:
    env: str
    groups: list[Group]  # the best first
    shared: dict[str, str]  # the settings on which all groups agree
    baselines: dict[str, list[Result]]  # the runs that played each, by its name


def compare(runs: Sequence[Run]) -> list[Comparison]:
    """Return a comparison for each env. A run that repeats another's seed is given a problem."""
    envs: dict[str, dict[frozenset, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        # Only its result says which env a run from Python had.
        if run.settings and (run.result or run.settings.get("env.id") != FACTORY):
            settings = _settings(run)
            settings.pop("experiment", None)  # only a name for the other settings
            envs[_env_name(run)][frozenset([*settings.items(), run.group_name])].append(run)
    return [_comparison(env, list(groups.values())) for env, groups in sorted(envs.items())]


def _comparison(env: str, members: list[list[Run]]) -> Comparison:
    settings = [_settings(runs[0]) for runs in members]
    typed = [frozenset().union(*(run.typed for run in runs)) for runs in members]
    labels = label_groups(settings, typed, [runs[0].group_name for runs in members])
    groups = [_group(text, runs) for text, runs in zip(labels, members, strict=True)]
    groups.sort(key=lambda group: (-group.summary.iqm if group.results else math.inf, group.label))
    shared = {k: v for k, v in settings[0].items() if all(s.get(k) == v for s in settings)}
    baselines = defaultdict(list)
    for run in (run for runs in members for run in runs if not run.problem):
        if run.result and any(point.baseline is not None for point in run.result.evals):
            name = run.settings.get("eval.baseline", "").strip('"').partition("#")[0]
            baselines[f"baseline {name}"].append(run.result)
    return Comparison(env, groups, shared, dict(baselines))


def _group(text: str, runs: list[Run]) -> Group:
    # A repeated seed is no new evidence, and would narrow the interval. Dated folders sort by age.
    counted: dict[str, Run] = {}
    for run in reversed(runs):
        if not run.problem and (kept := counted.setdefault(run.settings["seed"], run)) is not run:
            run.problem = f"repeated: {kept.name} has the same settings and seed"
    results = [run.result for run in counted.values() if run.result]
    choices = chosen(_settings(runs[0]), runs[0].typed - {"total_steps"})
    method = runs[0].group_name or label(choices)
    warned = sum(bool(run.notes) for run in counted.values())
    return Group(text, results, len(runs) - len(results), method, warned)


def _settings(run: Run) -> dict[str, str]:
    return {
        key: value
        for key, value in run.settings.items()
        if not (key in _INCIDENTAL or key.partition(".")[0] in _INCIDENTAL or _names_env(key))
    }


def _env_name(run: Run) -> str:
    changes = {k: v for k, v in run.settings.items() if _names_env(k)}
    name = changes.pop("env.id", "null").rpartition(":")[2]  # a module only registers it
    if name == FACTORY:
        name = printable((run.result and run.result.env_name) or "An env from Python")
    if changes.get("env.max_episode_steps") == "null":
        del changes["env.max_episode_steps"]
    words = [f"{key}={value}" for key, value in sorted(changes.items())]
    return " ".join(["No env" if name == "null" else name, *words])


def _names_env(key: str) -> bool:
    """Say whether a key makes another task, whose scores are on another scale."""
    return key in ("env.id", "env.max_episode_steps") or key.startswith(
        ("env.kwargs.", "eval.env_kwargs.")
    )
