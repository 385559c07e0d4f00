"""Summaries over seeds and over envs, after Agarwal et al. 2021.

Samples have their seeds on the first axis. ``Scores`` has an array for each env, with the seeds on
its last. Every env counts equally, and a bootstrap resamples each one's seeds on their own.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# The share of the seeds that each statistic drops from either end.
MEAN, INTERQUARTILE_MEAN, MEDIAN = 0.0, 0.25, 0.5

CONFIDENCE = 0.95
RESAMPLES = 2000
Scores = Sequence[np.ndarray]


def trimmed_mean(samples: ArrayLike, trim: float) -> np.ndarray:
    """Return the mean without the ``floor(trim·N)`` at either end: ``[N, ...] → [...]``."""
    ordered = _ordered(samples)
    return ordered[_kept(len(ordered), trim)].mean(axis=0)


def interquartile_mean(samples: ArrayLike) -> np.ndarray:
    """Return the mean of the middle half. Below four seeds that is the plain mean."""
    return trimmed_mean(samples, INTERQUARTILE_MEAN)


def bootstrap_interval(
    samples: ArrayLike, trim: float = INTERQUARTILE_MEAN, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the 95% percentile bootstrap interval of a trimmed mean, for each column alone.

    Args:
        samples: ``[N, ...]``. Their order does not matter.
        trim: ``MEAN``, ``INTERQUARTILE_MEAN``, ``MEDIAN``, or a share between.
        seed: Seeds the resampling.

    Returns:
        The lower and the upper ends, each ``[...]``. NaN for one seed, which shows no spread.
    """
    ordered = _ordered(samples)
    if len(ordered) == 1:
        return np.full(ordered.shape[1:], np.nan), np.full(ordered.shape[1:], np.nan)
    tail = (1 - CONFIDENCE) / 2
    with np.errstate(invalid="ignore"):  # a column that is not finite has no interval
        estimates = np.tensordot(_rank_weights(len(ordered), trim, seed), ordered, axes=1)
        ends = np.quantile(estimates, [tail, 1 - tail], axis=0)
    # Rounding must not give seeds that all agree an interval beside their value.
    low, high = ends.clip(ordered[0], ordered[-1])
    return low, high


@lru_cache(maxsize=16)
def _rank_weights(count: int, trim: float, seed: int) -> np.ndarray:
    """Return each rank's weight in each resample's trimmed mean, ``[resamples, count]``.

    Sorted ranks pick sorted values, so one product resamples every point of a curve at once.
    """
    ranks = np.random.default_rng(seed).integers(count, size=(RESAMPLES, count))
    kept = np.sort(ranks)[:, _kept(count, trim)]
    weights = np.zeros(ranks.shape)
    np.add.at(weights, (np.arange(RESAMPLES)[:, None], kept), 1)
    return weights / kept.shape[1]


def _kept(count: int, trim: float) -> slice:
    if not 0 <= trim <= MEDIAN:
        raise ValueError(f"trim={trim} must be between 0, the mean, and 0.5, the median.")
    cut = min(int(count * trim), (count - 1) // 2)
    return slice(cut, count - cut)


def _ordered(samples: ArrayLike) -> np.ndarray:
    values = np.asarray(samples, dtype=float)
    if values.ndim == 0 or len(values) == 0:
        raise ValueError("A summary over seeds needs at least one seed.")
    # NaN sorts last, where trimming would hide it.
    return np.where(np.isnan(values).any(axis=0), np.nan, np.sort(values, axis=0))


class Estimate(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def estimate(statistic: Callable[..., np.ndarray], *samples: Scores) -> Estimate:
    """The ends are NaN unless every env has two seeds or more, since one shows no spread."""
    value, rng = statistic(*samples), np.random.default_rng(0)
    if min(len(seeds) for scores in samples for seeds in scores) < 2:
        return Estimate(value, value * np.nan, value * np.nan)
    resampled = [[rng.choice(np.sort(x), (RESAMPLES, len(x))) for x in s] for s in samples]
    tail = (1 - CONFIDENCE) / 2
    return Estimate(value, *np.quantile(statistic(*resampled), [tail, 1 - tail], axis=0))


def pooled_iqm(scores: Scores) -> np.ndarray:
    """Return the mean of all runs without the lowest and the highest quarter, rounded down."""
    pooled = np.concatenate(scores, -1)
    shares = np.concatenate([np.full(x.shape[-1], 1 / x.shape[-1] / len(scores)) for x in scores])
    order, cut = pooled.argsort(-1), len(shares) // 4 / len(shares)
    weights = np.diff(shares[order].cumsum(-1).clip(cut, 1 - cut), prepend=cut)
    return (weights * np.take_along_axis(pooled, order, -1)).sum(-1) / (1 - 2 * cut)


def profile(scores: Scores, thresholds: np.ndarray) -> np.ndarray:
    """Return the share of the runs that score above each threshold."""
    return np.mean([(x[..., None] > thresholds).mean(-2) for x in scores], axis=0)


def chance_to_improve(scores: Scores, others: Scores) -> np.ndarray:
    """Return the chance that a run beats one of the others' on a random env. A tie counts half."""
    signs = (np.sign(x[..., None] - y[..., None, :]) for x, y in zip(scores, others, strict=True))
    return (1 + np.mean([sign.mean((-2, -1)) for sign in signs], axis=0)) / 2
