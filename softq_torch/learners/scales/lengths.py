"""Telling whether any action has ever changed how long an episode lasts."""

import math
from typing import Any

import numpy as np


class EpisodeLengths:
    def __init__(self, num_envs: int) -> None:
        self._ages = np.zeros(num_envs, np.int64)
        self.shortest, self._longest = math.inf, 0.0  # of the terminated episodes, and of all

    @property
    def are_fixed(self) -> bool:
        """Whether no episode has gone on past a step at which another one terminated."""
        return self._longest <= self.shortest

    def observe(self, steps: dict[str, np.ndarray]) -> None:
        """Take in the steps since the last call, ``[T, envs]``."""
        if not (self.are_fixed and len(steps["valid"])):
            return
        counts = self._ages + steps["valid"].cumsum(0)
        # An episode whose env fails is marked as truncated only at the filler step after it.
        ends = steps["terminated"] | steps["truncated"] | ~steps["valid"]
        at_ends = np.maximum.accumulate(counts * ends)
        ages = counts - np.concatenate([np.zeros_like(counts[:1]), at_ends[:-1]])
        self._ages = counts[-1] - at_ends[-1]
        lengths = ages[steps["terminated"] & steps["valid"]].astype(float)
        self.include(float(lengths.min(initial=math.inf)), float(ages.max()))

    def include(self, shortest: float, longest: float) -> None:
        self.shortest, self._longest = min(shortest, self.shortest), max(longest, self._longest)

    def state_dict(self) -> dict[str, Any]:
        return {"ages": self._ages, "lengths": [self.shortest, self._longest]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._ages, (self.shortest, self._longest) = np.asarray(state["ages"]), state["lengths"]
