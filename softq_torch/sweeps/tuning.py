"""Hyperparameter tuning with Optuna.

Hydra's own Optuna sweeper needs either Optuna 2 or a pre-release of Hydra.
"""

import json
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from hydra.core.override_parser.types import IntervalSweep, Override, RangeSweep
from pydantic import BaseModel

from softq_torch.config.overrides import key_of
from softq_torch.config.schema import Section
from softq_torch.config.validation import validate_section
from softq_torch.errors import UserError, import_extra
from softq_torch.support.ranges import Count, Natural
from softq_torch.sweeps.sweep import Sweep, describe, say

# These may change when a study is continued, since its scores stay comparable.
_INCIDENTAL = "resume", "device", "threads"


class _Settings(Section):
    n_trials: Count
    n_jobs: Count | None
    seed: Natural
    params: dict[str, Any] | None


class _Sweeper(BaseModel):
    sweeper: _Settings


class _Root(BaseModel):
    """Nested as the config is, so that an error names the whole key."""

    hydra: _Sweeper


class OptunaSweeper(Sweep):
    def __init__(self, **settings: Any) -> None:
        self._written = settings

    def sweep(self, arguments: list[str]) -> None:
        self._optuna = import_extra("optuna", "optuna", "hydra/sweeper=optuna")
        self._optuna.logging.set_verbosity(self._optuna.logging.WARNING)
        settings = validate_section(_Root, {"hydra": {"sweeper": self._written}}).hydra.sweeper
        overrides = self.parse(settings.params, arguments)
        self._read_space(overrides)
        self.check(map(self._overrides, self._extremes()))
        at_once = settings.n_jobs or (self.jobs_on_all_cores if self.parallel else 1)
        with self.running():
            study = self._open_study(overrides)
            while not self.stop.requested and (trials := self._next(study, settings, at_once)):
                if not self._run(study, trials):
                    break
            scored = self._tell_best(study)
        if not scored or self._unfinished(study):
            raise SystemExit(1)

    def _read_space(self, overrides: Sequence[Override]) -> None:
        self._fixed = [str(o.input_line) for o in overrides if not o.is_sweep_override()]
        swept = [override for override in overrides if override.is_sweep_override()]
        self._keys = {override.key_or_group: override.get_key_element() for override in swept}
        self._space = {override.key_or_group: self._distribution(override) for override in swept}
        if not self._space:
            raise UserError(
                "hydra/sweeper=optuna has nothing to search. Give a key a range or several values, "
                "such as 'target.lam=interval(0,1)' or target=retrace,soft_q_lambda."
            )

    def _distribution(self, override: Override) -> Any:
        kinds, sweep = self._optuna.distributions, override.value()
        try:
            if isinstance(sweep, IntervalSweep):
                whole = isinstance(sweep.start, int) and isinstance(sweep.end, int)
                kind = kinds.IntDistribution if whole else kinds.FloatDistribution
                return kind(sweep.start, sweep.end, log="log" in sweep.tags)
            values = list(override.sweep_string_iterator())
            if isinstance(sweep, RangeSweep) and values and all(map(str.isdigit, values)):
                numbers = list(map(int, values))
                return kinds.IntDistribution(min(numbers), max(numbers), step=abs(sweep.step))
            return kinds.CategoricalDistribution(list(map(_typed, values)))
        except ValueError as error:
            raise UserError(f"{override.input_line} cannot be searched: {error}") from None

    def _extremes(self) -> Iterator[dict[str, Any]]:
        """Yield points that have, between them, every choice and both ends of every range."""
        values = {
            key: getattr(kind, "choices", None) or (kind.low, kind.high)
            for key, kind in self._space.items()
        }
        for index in range(max(map(len, values.values()))):
            yield {key: options[index % len(options)] for key, options in values.items()}

    def _overrides(self, params: Mapping[str, Any]) -> list[str]:
        return [*self._fixed, *(f"{self._keys[key]}={value}" for key, value in params.items())]

    def _open_study(self, overrides: Sequence[Override]) -> Any:
        # Unlike SQLite, a journal is safe on a cluster's network file system.
        storages = self._optuna.storages
        path = str(self.folder / "study.log")
        # The default lock is a symbolic link, which takes special rights on Windows.
        lock = storages.journal.JournalFileOpenLock(path)
        journal = storages.journal.JournalFileBackend(path, lock_obj=lock)
        study = self._optuna.create_study(
            storage=storages.JournalStorage(journal),
            study_name="search",  # as stored studies have it
            direction="maximize",
            load_if_exists=True,
        )
        lines = (str(override.input_line).lstrip("+") for override in overrides)
        given = sorted(line for line in lines if key_of(line) not in _INCIDENTAL)
        if not study.trials:
            study.set_user_attr("overrides", given)
        elif (stored := study.user_attrs["overrides"]) != given:
            raise UserError(
                f"The study in {self.folder} has other settings: {shlex.join(stored)}. "
                "Repeat them to continue it, or choose another hydra.sweep.dir."
            )
        for (
            trial
        ) in study.trials:  # Optuna allows no change, and older studies have numbers as text
            self._space |= trial.distributions
        return study

    def _unfinished(self, study: Any) -> list[Any]:
        return [trial for trial in study.trials if not trial.state.is_finished()]

    def _next(self, study: Any, settings: _Settings, at_once: int) -> list[Any]:
        """Return the trials to run now: first those that were interrupted, then new ones."""
        for trial in self._unfinished(study):
            if trial.params.keys() != self._space.keys():  # killed while it was being drawn
                study.tell(trial.number, state=self._optuna.trial.TrialState.FAIL)
        trials = self._unfinished(study)[:at_once]
        while len(trials) < at_once and (number := len(study.trials)) < settings.n_trials:
            # With one seed for the whole study, a continuation would draw its first trials again.
            seed = hash((settings.seed, number)) % 2**32
            study.sampler = self._optuna.samplers.TPESampler(seed=seed)
            trials.append(study.ask(self._space))
        return trials

    def _run(self, study: Any, trials: Sequence[Any]) -> bool:
        """Return whether all the trials came to an end."""
        jobs = {f"trial_{trial.number}": self._overrides(trial.params) for trial in trials}
        reports = self.launch(jobs, trials[0].number)
        for trial, report in zip(trials, reports, strict=True):
            say(f"Trial {trial.number} ({_as_arguments(trial.params)}): {describe(report)}")
            if report.status == "finished" and report.score is not None:
                study.tell(trial.number, report.score)
            elif report.status in ("finished", "diverged", "failed"):
                study.tell(trial.number, state=self._optuna.trial.TrialState.FAIL)
        return not {report.status for report in reports} & {"interrupted", "not started"}

    def _tell_best(self, study: Any) -> bool:
        states = [trial.state.name for trial in study.trials]
        say(f"\nTrials: {states.count('COMPLETE')} complete, {states.count('FAIL')} failed")
        if scored := "COMPLETE" in states:
            best = study.best_trial
            say(f"Best:   trial {best.number}, return {best.value:.5g}")
            say(f"        {_as_arguments(best.params)}")
        return scored


def _typed(choice: str) -> Any:
    """Keep a number or a switch as one, so that the study's parameters are ready for use."""
    with suppress(ValueError):
        if isinstance(value := json.loads(choice), int | float):
            return value
    return choice


def _as_arguments(params: Mapping[str, Any]) -> str:
    return shlex.join(f"{key}={value}" for key, value in params.items())
