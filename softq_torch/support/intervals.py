"""Confidence intervals of a mean."""

import math
from functools import cache
from statistics import NormalDist

import numpy as np

MISS = 0.05  # the chance that an interval does not hold the truth
_SKEW_GAIN = 1.5  # most samples of a heavy tail miss its far end, and so understate the skew
_MOST_EXACT = 200  # degrees of freedom. Beyond them the expansion is right to five digits.


def interval(values: np.ndarray, miss: float = MISS) -> tuple[float, float]:
    """Return the ends of an interval for the mean of two or more independent values.

    Student's is too short on the side of a heavy tail, so that end is corrected for the skew
    (Hall 1992). The other end stays, since a sample's own skew is noisy.
    """
    count, mean = len(values), float(values.mean())
    if not np.ptp(values):
        return mean, mean
    deviation, quantile = float(values.std(ddof=1)), student_quantile(count - 1, miss)
    bend = _SKEW_GAIN * float(np.mean(((values - mean) / deviation) ** 3)) / (3 * math.sqrt(count))
    ends = [-quantile, quantile]
    if abs(bend) > 1e-9:
        ends += [(math.cbrt(1 + 3 * bend * (end - bend / 2)) - 1) / bend for end in ends]
    error = deviation / math.sqrt(count)
    return mean - error * max(ends), mean - error * min(ends)


def verdict_of(low: float, high: float) -> str:
    """Of a difference that lies between these ends."""
    return "better" if low > 0 else "worse" if high < 0 else "not known"


@cache
def student_quantile(freedom: int, miss: float = MISS) -> float:
    """Return the size that Student's t exceeds with the chance ``miss``."""
    if freedom > _MOST_EXACT:  # by the Cornish-Fisher expansion
        z = NormalDist().inv_cdf(1 - miss / 2)
        return z + (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)
    low, high = 0.0, math.pi / 2
    for _ in range(60):
        angle = (low + high) / 2
        low, high = (angle, high) if _mass_within(angle, freedom) < 1 - miss else (low, angle)
    return math.sqrt(freedom) * math.tan(angle)


def _mass_within(angle: float, freedom: int) -> float:
    """Of ``±√freedom·tan(angle)`` (Abramowitz and Stegun 26.7.3 and 26.7.4)."""
    is_odd, cosine = freedom % 2, math.cos(angle)
    term, total = cosine**is_odd, 0.0
    for power in range(is_odd, freedom - 1, 2):
        total += term
        term *= cosine**2 * (power + 1) / (power + 2)
    total *= math.sin(angle)
    return (angle + total) * 2 / math.pi if is_odd else total
