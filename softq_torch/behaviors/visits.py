"""What each episode has already seen, and what it tried there."""

from typing import Any
from zlib import crc32

import numpy as np

from softq_torch.behaviors.sampling import places

# These bound the memory and the work, and let an endless episode come back to a place.
_MOST_STATES, _MOST_ACTIONS = 1000, 64


class Visits:
    def __init__(self, num_envs: int) -> None:
        self.records: list[dict[int, list[Any]]] = [{} for _ in range(num_envs)]
        self._here: list[list[Any]] = []  # the actions taken before in each env's state

    def arrive(self, states: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Return how often each env's episode has been in its state before."""
        self._here = []
        for record, state, starts in zip(self.records, states, first.tolist(), strict=True):
            if starts or len(record) >= _MOST_STATES:
                record.clear()
            self._here.append(record.setdefault(crc32(state.tobytes()), []))
        return np.array(list(map(len, self._here)))

    def tries(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return how often each env took each action where it is, ``[N, *shape]``."""
        tries = np.zeros((len(self._here), *shape))
        for own, actions in zip(tries, self._here, strict=True):
            if actions:
                own.flat = np.bincount(places(np.array(actions), shape).ravel(), None, own.size)
        return tries

    def leave(self, actions: np.ndarray) -> None:
        for taken, action in zip(self._here, actions.tolist(), strict=True):
            taken[:] = *taken[1 - _MOST_ACTIONS :], action
