"""Running means and deviations that a rare, wild reading does not move."""

from typing import Any

import numpy as np

# Bin 0 is for the centre itself. Each of the others reaches four times as far as the one before.
_BINS = 48
_BULK = 0.8
_NEARLY_EMPTY = 0.01


class Moments:
    """Sums for each entry, sorted by the distance from its first median.

    So what is an outlier can be decided anew at any time: whatever lies past the bulk of the
    values and past two nearly empty bins. Unless ``robust``, nothing is.
    """

    def __init__(self, size: int, robust: bool = True) -> None:
        self._bins = _BINS if robust else 1
        self._centre = np.zeros(size)
        self._sums = np.zeros((3, size, self._bins))  # of ones, distances and their squares

    @property
    def count(self) -> float:
        return self._sums[0, 0].sum()

    def add(self, values: np.ndarray) -> None:
        """Take in ``[N, size]``."""
        if self._bins > 1 and not self.count:
            self._centre = np.median(values, 0).astype(float)
        distances = values - self._centre
        bins = ((np.frexp(distances)[1] + _BINS) // 2).clip(1, _BINS - 1) * (self._bins > 1)
        bins *= np.abs(distances) > 1e-6 * np.abs(self._centre)  # and not mere rounding
        places = (bins + self._bins * np.arange(len(self._centre))).ravel()
        for sums, terms in zip(
            self._sums, (None, distances.ravel(), distances.ravel() ** 2), strict=True
        ):
            sums += np.bincount(places, terms, sums.size).reshape(sums.shape)

    def mean_and_deviation(self) -> tuple[np.ndarray, np.ndarray]:
        kept = np.arange(self._bins) <= self._last_bins()[:, None]
        count, total, squares = (self._sums * kept).sum(-1)
        mean = total / count
        return self._centre + mean, np.sqrt((squares / count - mean**2).clip(0))

    def reach(self) -> np.ndarray:
        """Return a size that no value passes but an outlier."""
        kept = np.arange(self._bins) <= self._last_bins()[:, None]
        last = (np.arange(self._bins) * (kept & (self._sums[0] > 0))).max(-1)
        return np.abs(self._centre) + 2.0 ** (2 * last + 1 - _BINS) * (last > 0)

    def state_dict(self) -> dict[str, Any]:
        return {"centre": self._centre, "sums": self._sums}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._centre, self._sums = (np.asarray(state[k]).copy() for k in ("centre", "sums"))

    def _last_bins(self) -> np.ndarray:
        if self._bins == 1:
            return np.zeros(len(self._centre), int)
        within = self._sums[0].cumsum(-1) - self._sums[0, :, :1]
        total, ahead = within[:, -1:], within[:, np.arange(2, _BINS + 2).clip(max=_BINS - 1)]
        return ((within >= _BULK * total) & (ahead - within <= _NEARLY_EMPTY * total)).argmax(
            -1
        ) + 2
