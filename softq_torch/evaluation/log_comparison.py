"""Two policies on a log, neither of them scored on episodes that it learned from."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from softq_torch.core.policy import SoftQ
from softq_torch.errors import UserError
from softq_torch.evaluation.verdicts import Comparison, concluded, with_limits
from softq_torch.ope.differences import combined, estimate_difference
from softq_torch.ope.estimators import FEWEST_EPISODES
from softq_torch.ope.trajectories import trajectories_of
from softq_torch.policies import estimating
from softq_torch.policies.estimating import Log
from softq_torch.policies.rules import Rule

log = logging.getLogger(__name__)

_FOLDS = 5
_FIGURES = "mean", "baseline_mean", "difference", "low", "high", "episodes", "verdict"


class LoggedSide(NamedTuple):
    subject: SoftQ | Rule
    log: Log  # in its own spaces
    greedy: bool
    # Trains it again without the marked episodes, or raises a UserError that says why it cannot.
    refit: Callable[[np.ndarray], SoftQ]

    @property
    def held_out(self) -> np.ndarray | None:
        return estimating.held_out_of(self.subject, self.log.data)

    def without(self, fold: np.ndarray) -> SoftQ | Rule:
        """Return it, or one like it, such that it has not learned from these episodes."""
        held_out = self.held_out
        return self.subject if held_out is None or held_out[fold].all() else self.refit(fold)


def compare_on_a_log(
    ours: LoggedSide,
    theirs: LoggedSide,
    seed: int,
    margin: float | None,
    scored: np.ndarray | None = None,
) -> Comparison:
    """If some episodes are marked as ``scored``, only those are, and nothing is trained again."""
    sides, notes = (ours, theirs), []
    everything = np.ones(ours.log.data.episode_count, bool)
    estimating.require_episodes(ours.log.data, everything)
    held_out = [own for own in (side.held_out for side in sides) if own is not None]
    refits = held_out and scored is None
    folds = (
        list(_folds(held_out[0], seed)) if refits else [everything if scored is None else scored]
    )
    try:
        if len(folds) > 1:
            log.info(
                f"Cross-fitting: training again without each of {len(folds)} parts of the log."
            )
        subjects = [
            [side.without(fold) if refits else side.subject for side in sides] for fold in folds
        ]
    except UserError as error:
        unlearned = np.all(held_out, 0)
        if unlearned.sum() < FEWEST_EPISODES:
            raise UserError(
                f"A policy learned from dataset={ours.log.data.source}, which would flatter it, "
                f"and it cannot be trained again on parts of that log. {error} Give another log."
            ) from None
        folds, subjects = [unlearned], [[side.subject for side in sides]]
        notes.append(f"Only the episodes that the run set aside are scored. {error}")
    costs = list(ours.log.limits) if list(ours.log.limits) == list(theirs.log.limits) else []
    pairs = zip(folds, subjects, strict=True)
    parts = [_differences(sides, pair, fold, len(costs), notes) for fold, pair in pairs]
    found, *of_costs = map(combined, zip(*parts, strict=True))
    info = {
        name: {key: own[key] for key in _FIGURES} for name, own in zip(costs, of_costs, strict=True)
    }
    notes = list(dict.fromkeys(notes + found["notes"]))
    found |= {"folds": len(folds), "notes": notes, "info": info}
    return concluded(with_limits(found, ours.log.limits if costs else {}), margin)


def _differences(
    sides: Sequence[LoggedSide],
    subjects: Sequence[SoftQ | Rule],
    fold: np.ndarray,
    costs: int,
    notes: list[str],
) -> list[Any]:
    """Return that of the returns, and that of each of so many costs. ``notes`` gets any more."""
    has_amounts, logs = any(estimating.has_fine_amounts(side.log.specs[1]) for side in sides), []
    for side, subject in zip(sides, subjects, strict=True):
        data, kept = estimating.sample_of(side.log.data, fold)
        chosen, more = estimating.choices_of(subject, side.log._replace(data=data), side.greedy)
        versions = data, *map(data.of_a_cost, range(costs))
        logs.append([trajectories_of(own, *side.log.specs, chosen) for own in versions])
        notes += more
    chances = None if has_amounts else estimating.logged_chances(data, sides[0].log.specs[1])
    pairs = zip(*logs, strict=True)
    return [estimate_difference(pair, chances, fold[kept], has_amounts) for pair in pairs]


def _folds(held_out: np.ndarray, seed: int) -> Iterator[np.ndarray]:
    """The episodes that the run set aside are a fold for which it needs no training again."""
    others = np.random.default_rng(seed).permutation(np.flatnonzero(~held_out))
    if len(held_out) < 2 * FEWEST_EPISODES:
        raise UserError(
            f"A policy learned from this log, whose {len(held_out)} episodes are too few to score "
            "it on some and train it on the others. Cut them into parts with a truncated column."
        )
    if held_out.any():
        yield held_out
    count = min(_FOLDS - bool(held_out.any()), len(others) // FEWEST_EPISODES)
    for part in np.array_split(others, count):
        yield np.isin(np.arange(len(held_out)), part)
