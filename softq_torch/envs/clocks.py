"""Telling a time limit that ends the task from one that only cuts it short."""

import logging
from typing import Any

import numpy as np

from softq_torch.envs.collector import Actor, Collector, Transition
from softq_torch.envs.copies.in_turn import Envs

log = logging.getLogger(__name__)

_FEWEST_TICKS = 2  # before the last one, or too much would look like a clock
_ROUNDING = 0.01  # of a tick


class ClockedCollector(Collector):
    """Makes a time limit a termination, if the observation counts the episode's steps.

    No step is ever taken from a state whose clock shows the limit, so nothing would tie down its
    value, and the values before it would drift with it (Pardo et al. 2018). An entry is a clock for
    as long as it has started at one value in every episode, and moved by one amount at every step.
    """

    def __init__(self, envs: Envs, seed: int, always: bool) -> None:
        super().__init__(envs, seed)
        self._names = [
            x.name for x in envs.observations.leaves if x.kind != "image" and not x.group
        ]
        self._always, self._has_told, self._longest = always, always, 0
        self._marks: np.ndarray | None = None  # each entry's start and tick, and whether it is one

    def step(self, actor: Actor) -> Transition:
        ages = self._lengths.copy()
        step = super().step(actor)
        if not self._always and not self._has_a_clock(step, ages):
            return step
        # An episode that is cut earlier shows a count from which others have gone on.
        self._longest = max(self._longest, int(ages[step.valid].max(initial=0)))
        ends = step.truncated & (self._always | (ages == max(self._longest, _FEWEST_TICKS)))
        if ends.any() and not self._has_told:
            self._has_told = True
            log.info(
                "The observation counts the episode's steps, so its time limit is learned as the "
                "end of the task. env.time_limit=bootstraps declines."
            )
        return step._replace(terminated=step.terminated | ends, truncated=step.truncated & ~ends)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"clocks": self._marks, "longest": self._longest}

    def load_state_dict(self, state: dict[str, Any]) -> np.ndarray:
        self._marks = None if state.get("clocks") is None else np.asarray(state["clocks"]).copy()
        self._longest = state.get("longest", 0)
        return super().load_state_dict(state)

    def _has_a_clock(self, step: Transition, ages: np.ndarray) -> bool:
        if not self._names or (self._marks is not None and not self._marks[2].any()):
            return False
        before, after = (
            np.concatenate(
                [seen[name].reshape(len(ages), -1) for name in self._names], 1, dtype=float
            )[step.valid]
            for seen in (step.observations, step.next_observations)
        )
        ages = ages[step.valid, None]
        if len(ages) and self._marks is None:
            ticks = after[0] - before[0]
            self._marks = np.stack([before[0] - ages[0] * ticks, ticks, ticks != 0])
        if self._marks is None:
            return False
        starts, ticks, is_clock = self._marks
        slack = _ROUNDING * np.abs(ticks)
        is_clock *= (np.abs(after - before - ticks) <= slack).all(0)
        is_clock *= (np.abs(before - starts) <= slack)[ages[:, 0] == 0].all(0)
        return bool(is_clock.any())
