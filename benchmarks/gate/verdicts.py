"""Whether a few seeds' scores differ from the release's by more than chance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

FALSE_ALARMS = 0.05  # the share of gates in which some line is "worse" by chance


class Difference(NamedTuple):
    mean: float
    low: float
    high: float

    @property
    def verdict(self) -> str:
        return "better" if self.low > 0 else "worse" if self.high < 0 else "not known"

    def __str__(self) -> str:
        return f"{self.mean:+.3g} ({self.low:+.3g} to {self.high:+.3g})"


def difference(
    scores: Sequence[float], released: Sequence[float], least_deviation: float, lines: int
) -> Difference:
    """Return Student's interval for the difference of the means, widened for so many ``lines``."""
    freedom = len(scores) + len(released) - 2
    squares = sum(len(sample) * np.var(sample) for sample in (scores, released))
    deviation = max(float(np.sqrt(squares / freedom)), least_deviation)
    error = deviation * (1 / len(scores) + 1 / len(released)) ** 0.5
    reach = float(stats.t.isf(FALSE_ALARMS / lines, freedom)) * error
    mean = float(np.mean(scores) - np.mean(released))
    return Difference(mean, mean - reach, mean + reach)


def overall(samples: Sequence[tuple[Sequence[float], Sequence[float]]], lines: int) -> Difference:
    """Return the chance that a new seed beats a released one, less a half, over all the tasks.

    A small loss on most tasks shows here, and so does a seed in three that fails. This is van
    Elteren's test: it reads only each task's ranks, so no task's units or outliers decide it.
    """
    shares, variances = [], []
    for scores, released in samples:
        new, old = len(scores), len(released)
        ranks = stats.rankdata([*scores, *released])
        shares.append((ranks[:new].mean() - ranks.mean()) / old)
        variances.append(ranks.var(ddof=1) / (new * old * (new + old)))
    mean, error = float(np.mean(shares)), float(np.sum(variances) ** 0.5 / len(samples))
    reach = float(stats.norm.isf(FALSE_ALARMS / lines)) * error
    return Difference(mean, mean - reach, mean + reach)
