"""Summaries over several envs, after Agarwal et al. 2021.

``Scores`` has an array for each env, with the seeds on its last axis. Every env counts equally,
however many seeds it has. An interval is a 95% percentile bootstrap that resamples each env's seeds
on their own.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from softq_torch.reporting.statistics import CONFIDENCE, RESAMPLES

Scores = Sequence[np.ndarray]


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
