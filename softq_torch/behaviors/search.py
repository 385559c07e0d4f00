"""Telling when exploration has found nothing to learn from."""

from collections import Counter
from typing import Any

import numpy as np

# One success is soon lost in the replay; this many are enough to learn from.
_ENOUGH_EPISODES = 10
_TIES_FOR_EACH_OTHER = 4


class Search:
    """Is ``on`` while nearly all episodes have had one outcome, until enough have had another.

    An outcome is a return and a length, since under a discount it matters how soon a reward came.
    With a return of 0 it does not.
    """

    def __init__(self, num_envs: int) -> None:
        self._returns = np.zeros(num_envs)
        self._lengths = np.zeros(num_envs, dtype=np.int64)
        self._outcomes: Counter[tuple[float, int]] = Counter()
        self._ties = self._others = 0

    @property
    def on(self) -> bool:
        needed = max(_ENOUGH_EPISODES, _TIES_FOR_EACH_OTHER * self._others)
        return self._others < _ENOUGH_EPISODES and self._ties >= needed

    def observe(self, rewards: np.ndarray, ended: np.ndarray, valid: np.ndarray) -> None:
        if self._others >= _ENOUGH_EPISODES:
            return
        self._returns = (self._returns + rewards) * valid
        self._lengths = (self._lengths + 1) * valid
        if ended.any():
            returns = self._returns[ended]
            lengths = self._lengths[ended] * (returns != 0)
            self._outcomes.update(zip(returns.tolist(), lengths.tolist(), strict=True))
            self._tally()

    def state_dict(self) -> dict[str, Any]:
        outcomes = [[*outcome, count] for outcome, count in self._outcomes.items()]
        return {"returns": self._returns, "lengths": self._lengths, "outcomes": outcomes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._returns, self._lengths = np.asarray(state["returns"]), np.asarray(state["lengths"])
        self._outcomes = Counter({(total, length): n for total, length, n in state["outcomes"]})
        self._tally()

    def _tally(self) -> None:
        self._ties = max(self._outcomes.values(), default=0)
        self._others = self._outcomes.total() - self._ties
