"""Telling fines and windfalls from the rewards that a policy lives on."""

import math
from typing import Any

import numpy as np

# Bin i holds sizes below 2 ** (i - _FIRST). Smaller ones than the first's are rounding's work.
_FIRST, _BINS = 20, 150
_GAP = 7  # bins between the largest ordinary reward and the smallest outlier
_GAP_OF_FAILURES = 10
_FEWEST_ORDINARY = 10
# The largest shares of all steps. A policy learns to avoid a fine, so it may be common at first.
_FINES, _WINDFALLS = 0.8, 0.005


class RewardOutliers:
    """An outlier is about a hundred times the size of every other reward.

    A large reward that ends an episode is the goal, and is none. A fine that does is the
    task's failure, and must be about a thousand times the size.
    """

    def __init__(self) -> None:
        self._counts = np.zeros((4, _BINS), np.int64)  # fines, windfalls, goals, failures
        self._steps = 0

    def add(self, rewards: np.ndarray, ended: np.ndarray) -> None:
        self._steps += len(rewards)
        bins = (np.frexp(rewards)[1] + _FIRST).clip(max=_BINS - 1)
        places = (np.where(rewards > 0, 1 + ended, 3 * ended) * _BINS + bins)[
            (rewards != 0) & (bins >= 0)
        ]
        self._counts += np.bincount(places, minlength=4 * _BINS).reshape(4, _BINS)

    def fence(self) -> float:
        """Return the size from which a reward is an outlier."""
        used = np.flatnonzero(self._counts.any(0))
        for first, gap in zip(used[1:].tolist(), np.diff(used).tolist(), strict=True):
            if gap < _GAP:
                continue
            fines, windfalls, goals, failures = self._counts[:, first:].sum(1)
            if not (fines or windfalls) and gap < _GAP_OF_FAILURES:
                continue
            rare = (
                fines + failures <= _FINES * self._steps and windfalls <= _WINDFALLS * self._steps
            )
            if rare and not goals and self._counts[:, :first].sum() >= _FEWEST_ORDINARY:
                return 2.0 ** (first - _FIRST - 1)
        return math.inf

    def sides(self, fence: float) -> set[int]:
        """Return 0 if there have been fines beyond the fence, and 1 if windfalls."""
        fines, windfalls, _, failures = self._counts[:, math.frexp(fence)[1] + _FIRST :].sum(1)
        return set(np.flatnonzero([fines + failures, windfalls]).tolist())

    def state_dict(self) -> dict[str, Any]:
        return {"counts": self._counts, "steps": self._steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._counts, self._steps = np.asarray(state["counts"]).copy(), state["steps"]
