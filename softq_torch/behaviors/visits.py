"""What each episode has already seen, and what it tried there."""

from typing import Any
from zlib import crc32

import numpy as np

from softq_torch.behaviors.sampling import places
from softq_torch.spaces.observations import Observations

# These bound the memory and the work, and let an endless episode come back to a place.
_MOST_OBSERVATIONS, _MOST_ACTIONS = 1000, 64
# Where nothing has come twice in this many steps, the states are too fine to repeat.
_PATIENCE_STEPS = 2000


class Visits:
    """An env's record is cleared at its episode's end, and by a gain: going round then pays."""

    def __init__(self, num_envs: int) -> None:
        self._records: list[dict[int, list[Any]]] = [{} for _ in range(num_envs)]
        self._here: list[list[Any]] = []  # the actions taken before at each env's observation
        self._patience: int | None = _PATIENCE_STEPS
        self.counts = np.zeros(num_envs, np.int64)  # earlier visits to where each env is

    @property
    def has_repeats(self) -> bool:
        return self._patience is None

    def arrive(self, observations: Observations) -> None:
        if self._patience is not None and self._patience <= 0:
            self._here = []
            return
        codes = [0] * len(self._records)
        for values in observations.values():
            codes = [crc32(row.tobytes(), code) for row, code in zip(values, codes, strict=True)]
        pairs = zip(self._records, codes, strict=True)
        self._here = [record.setdefault(code, []) for record, code in pairs]
        self.counts = np.array(list(map(len, self._here)))
        if self._patience is not None:
            self._patience = None if self.counts.any() else self._patience - len(codes)

    def tries(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return how often each env took each action where it is, in the logits' shape."""
        tries = np.zeros(shape)
        for own, actions in zip(tries, self._here, strict=False):
            if actions:
                counted = np.bincount(
                    places(np.array(actions), own.shape).ravel(), minlength=own.size
                )
                own[:] = counted.reshape(own.shape)
        return tries

    def leave(self, actions: np.ndarray, rewards: np.ndarray, valid: np.ndarray) -> None:
        if not self._here:
            return
        clears = ((rewards > 0) | ~valid).tolist()
        rows = zip(self._records, self._here, actions.tolist(), clears, strict=True)
        for record, taken, action, clear in rows:
            taken[:] = *taken[1 - _MOST_ACTIONS :], action
            if clear or len(record) >= _MOST_OBSERVATIONS:
                record.clear()

    def state_dict(self) -> dict[str, Any]:
        return {"records": self._records, "patience": self._patience}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._records, self._patience = state["records"], state["patience"]
