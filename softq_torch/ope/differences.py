"""The difference of two policies' returns from a log, as one quantity."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from softq_torch.ope.estimators import Estimate, Fit, notes_on, spanning
from softq_torch.ope.trajectories import Trajectories
from softq_torch.support.intervals import verdict_of


class Difference(NamedTuple):
    """On the episodes of one fold."""

    episodes: int
    baseline_mean: float
    mean: float
    noise: float  # the interval's half that more episodes would shrink
    below: float  # what the interval has beyond that, at each end
    above: float
    unseen: float  # the share of the differing choices that the log says nothing of
    differing: float  # the share of the steps at which either policy leaves the log
    spread: float  # of the log's returns
    outlasts: bool


def estimate_difference(
    logs: Sequence[Trajectories],
    logged_chances: np.ndarray | None,
    scored: np.ndarray,
    has_amounts: bool,
) -> Difference:
    """``logs`` are the same rows, with the policy's choices and with the baseline's."""
    fits = [Fit(log, scored, seed=0) for log in logs]
    chances = [logged_chances] * 2
    if logged_chances is None and not has_amounts:  # the fit's own serve, where they are not tiny
        chances = [np.where(fit.is_rare, np.inf, fit.chances) for fit in fits]
    weights = [fit.weights(own) for fit, own in zip(fits, chances, strict=True)]
    if any(own is None for own in weights):
        weights = [None, None]
    (ours, our_visits), (theirs, their_visits) = map(Fit.estimates, fits, weights)
    if len(ours) != len(theirs):
        ours, theirs = [ours[0], fits[0].by_itself()], [theirs[0], fits[1].by_itself()]
    differences = [
        Estimate(a.mean - b.mean, a.deviations - b.deviations, a.slack + b.slack)
        for a, b in zip(ours, theirs, strict=True)
    ]
    fit, count = fits[0], int(scored.sum())
    mean, low, high = spanning(differences, fit.quantile)
    unseen = _unseen(fits, our_visits / our_visits.sum(), their_visits / their_visits.sum())
    # The next episode may be like none of these, but what its start explains is in both returns.
    starts = fit.answers.of_chosen[:, fit.log.times.numpy() == 0].mean(0)
    blind = unseen * fit.reach + np.ptp(fit.returns - starts) / count
    noise, spread = fit.quantile * differences[0].error, float(fit.returns.std(ddof=1))
    agrees = logs[0].agrees.numpy() & logs[1].agrees.numpy()
    return Difference(
        count,
        spanning(theirs, fit.quantile)[0],
        mean,
        noise,
        float(max(mean - low - noise, 0) + blind),
        float(max(high - mean - noise, 0) + blind),
        unseen,
        1 - agrees[fit.counts].mean(),
        spread,
        differences[0].slack > spread,
    )


def _unseen(fits: Sequence[Fit], ours: np.ndarray, theirs: np.ndarray) -> float:
    """An action that the log lacks is no doubt as far as both policies take it as often."""
    one, other = (fit.log.chosen.numpy() for fit in fits)
    is_same = (one == other).all(1) if one.shape == other.shape else np.zeros(len(one), bool)
    ours, theirs = ours * fits[0].is_rare, theirs * fits[1].is_rare
    return float(np.where(is_same, np.abs(ours - theirs), ours + theirs).sum())


def combined(folds: Sequence[Difference]) -> dict[str, Any]:
    """With several folds, each has had a policy of its own, which did not learn from it.

    The policy that is kept is one more like those, so it may differ from their mean as they do.
    """
    table = np.array(folds, float)
    shares = table[:, 0] / table[:, 0].sum()
    mean = Difference(*(shares @ table).tolist())
    noises, means = np.array([(fold.noise, fold.mean) for fold in folds]).T
    variance = shares**2 @ noises**2
    if len(folds) > 1:
        variance += max(4 * means.var(ddof=1) - np.mean(noises**2), 0)  # noise is two errors
    noise = float(variance**0.5)
    low, high = mean.mean - noise - mean.below, mean.mean + noise + mean.above
    found = {
        "mean": mean.baseline_mean + mean.mean,
        "baseline_mean": mean.baseline_mean,
        "difference": mean.mean,
        "low": low,
        "high": high,
        "episodes": int(table[:, 0].sum()),
        "verdict": verdict_of(low, high),
        "seen": max(1 - mean.unseen, 0.0),
        "info": {},
    }
    return found | {"notes": notes_on(found, mean.differing, mean.spread, mean.outlasts > 0)}
