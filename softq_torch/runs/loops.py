"""Noticing episodes that go round in a circle until their time is up."""

from collections import deque

import numpy as np

from softq_torch.envs.collector import Transition

_LAST_STEPS = 12
_LONGEST_LOOP = 4


class LoopCounter:
    """Counts those whose last steps repeat a few observations, and gain nothing."""

    def __init__(self) -> None:
        self.count = 0
        self._latest: deque[Transition] = deque(maxlen=_LAST_STEPS)

    def observe(self, step: Transition) -> None:
        self._latest.append(step)
        if len(self._latest) == _LAST_STEPS and step.truncated.any():
            cut = np.flatnonzero(step.truncated & ~step.terminated & step.valid)
            self.count += sum(map(self._is_looping, cut.tolist()))
        if (step.ended | ~step.valid).all():  # the next step is of other episodes
            self._latest.clear()

    def _is_looping(self, env: int) -> bool:
        if any(not step.valid[env] or step.rewards[env] > 0 for step in self._latest):
            return False
        seen = {
            b"".join(values[env].tobytes() for values in step.next_observations.values())
            for step in self._latest
        }
        return len(seen) <= _LONGEST_LOOP
