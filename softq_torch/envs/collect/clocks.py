"""Telling a time limit that ends the task from one that only cuts it short."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from softq_torch.envs.collect.collector import Actor, Collector, Transition
from softq_torch.envs.vector.sync import VectorEnv
from softq_torch.support.stateful import Stateful

log = logging.getLogger(__name__)

_FEWEST_TICKS = 2  # before the last one, or too much would look like a clock
_ROUNDING = 0.01  # of a tick


class ClockedCollector(Collector):
    """Makes a time limit a termination, if the observation counts the episode's steps.

    No step is ever taken from a state whose clock shows the limit, so nothing would tie down its
    value, and the values before it would drift with it (Pardo et al. 2018). An entry is a clock for
    as long as it has moved one way, and by one amount within each episode. It may start anywhere.
    """

    def __init__(self, envs: VectorEnv, seed: int, always: bool) -> None:
        super().__init__(envs, seed)
        self._names = [
            x.name for x in envs.observations.leaves if x.kind != "image" and not x.group
        ]
        self._always = self._has_told = always
        self._clocks: _Clocks | None = None

    def step(self, actor: Actor) -> Transition:
        ages = self._lengths.copy()
        step = super().step(actor)
        ends = step.truncated if self._always else self._at_the_limit(step, ages)
        if ends is None:
            return step
        self.lengths.include(ages + step.valid, ends)
        if ends.any() and not self._has_told:
            self._has_told = True
            log.info(
                "The observation counts the episode's steps, so its time limit is learned as the "
                "end of the task. env.time_limit=bootstraps declines."
            )
        return step._replace(terminated=step.terminated | ends, truncated=step.truncated & ~ends)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"counters": self._clocks and self._clocks.state_dict()}

    def restore(self, state: Mapping[str, Any]) -> np.ndarray:
        if stored := state.get("counters"):  # asynchronous steps had none
            self._clocks = _Clocks(*stored["ticks"].shape)
            self._clocks.load_state_dict(stored)
        return super().restore(state)

    def _at_the_limit(self, step: Transition, ages: np.ndarray) -> np.ndarray | None:
        if not self._names or (self._clocks and not self._clocks.is_clock.any()):
            return None
        before, after = (
            np.concatenate(
                [seen[name].reshape(len(ages), -1) for name in self._names], 1, dtype=float
            )
            for seen in (step.observations, step.next_observations)
        )
        self._clocks = self._clocks or _Clocks(*before.shape)
        ends = np.zeros(len(ages), bool)
        if len(envs := np.flatnonzero(step.valid)):
            ends[envs] = self._clocks.ends(
                envs, before[envs], after[envs], ages[envs], step.truncated[envs]
            )
        return ends


class _Clocks(Stateful):
    """For each entry of the observation. Times are turned so that they count upwards."""

    STORED = "is_clock ticks _signs _latest _starts _first_end"

    def __init__(self, envs: int, entries: int) -> None:
        self.is_clock = np.ones(entries, bool)
        self.ticks = np.zeros((envs, entries))  # in each env's episode
        self._signs = np.zeros(entries)
        self._latest = np.full(entries, -np.inf)  # the time from which a step was ever taken
        self._starts = np.full((2, entries), [[np.inf], [-np.inf]])  # the earliest and the latest
        self._first_end = np.full(entries, np.inf)

    def ends(
        self,
        envs: np.ndarray,
        before: np.ndarray,
        after: np.ndarray,
        ages: np.ndarray,
        is_cut: np.ndarray,
    ) -> np.ndarray:
        """Take in real steps, and return which were cut at a time that no step has started from."""
        if not self._signs.any():
            self._signs = np.sign(after[0] - before[0])
        before, after, is_first = before * self._signs, after * self._signs, ages == 0
        is_new = is_first | ~self.ticks[envs].any(1)
        self.ticks[envs[is_new]] = (after - before)[is_new]
        ticks = self.ticks[envs]
        slack = _ROUNDING * ticks
        self.is_clock &= ((ticks > 0) & (np.abs(after - before - ticks) <= slack)).all(0)
        self._latest = np.maximum(self._latest, before.max(0))
        if is_new.any():
            starts = np.concatenate([self._starts, (before - ages[:, None] * ticks)[is_new]])
            starts = np.where(np.isfinite(starts), starts, starts[-1])
            self._starts = np.stack([starts.min(0), starts.max(0)])
        # A date also starts anywhere, but some episode goes on from where another was cut.
        varies = self._starts[1] - self._starts[0] > slack.max(0)
        self.is_clock &= ~(varies & (self._latest >= self._first_end - slack.max(0)))
        is_long = self._latest - self._starts[0] >= _FEWEST_TICKS * ticks - slack
        at_limit = is_cut[:, None] & self.is_clock & is_long & (after > self._latest + slack)
        self._first_end = np.minimum(self._first_end, np.where(at_limit, after, np.inf).min(0))
        return at_limit.any(1)
