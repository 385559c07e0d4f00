"""Playing one episode on each of several envs, and noticing those that go round in a circle."""

import zlib
from collections import deque
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from softq_torch.envs.collect.collector import Collector, Transition
from softq_torch.envs.vector.sync import VectorEnv
from softq_torch.evaluation.players import Player
from softq_torch.spaces.observations import Observations
from softq_torch.support.global_streams import global_mark, seeded_globals

_LAST_STEPS = 12
_LONGEST_LOOP = 4
_BATCHES = 20


class Episode(NamedTuple):
    total: float  # its return
    length: int
    info: Mapping[str, float] = {}  # the sum of each number, if the recipe asks for that
    batches: np.ndarray | None = None  # if the cap stopped it: the mean reward of each part


@dataclass(frozen=True)
class Rollout:
    episodes: list[Episode]  # in the order of their seeds
    success_rate: float | None
    checksum: int | None  # of the observations and rewards, if they were the same in all episodes
    drew_globally: bool  # from the generators that all copies in this process share
    marks: Any = None


def roll_out(
    envs: VectorEnv, player: Player, seed: int, cap: int | None, marked: bool
) -> Generator[Transition, None, Rollout]:
    """Yield the steps of an episode on each copy. Copy ``i`` plays the seed ``seed + i``."""
    totals, lengths = np.zeros(envs.count), np.zeros(envs.count, int)
    batches = _Batches(envs.count, cap) if cap else None

    def act(observations: Observations, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return player.act(observations, final), np.zeros(len(final)) + player.log_chances

    with seeded_globals(seed):
        player.begin(envs, np.random.default_rng(seed))
        before, collector = global_mark(), Collector(envs, seed, once=True)
        checksum = _continued(0, *collector.observations.values())
        while not collector.is_between_episodes:
            step = collector.step(act)
            player.advance(step)
            seen = step.rewards, step.valid, *step.next_observations.values()
            checksum = _continued(checksum, *seen)
            if batches:
                batches.add(step, lengths)
            totals += step.rewards
            lengths += step.valid
            if step.cut is not None:  # a copy failed, and its successor plays a whole episode
                totals[step.cut] = lengths[step.cut] = 0
            yield step
        # In one process, the generators are as the episode left them until here.
        marks, drew = envs.ask("marks")[0] if marked else None, global_mark() != before
    infos = envs.ask("info_sums") if envs.recipe.sums_info else [{}] * envs.count
    episodes = [
        Episode(total, length, info, batches.means(env) if batches and length == cap else None)
        for env, (total, length, info) in enumerate(
            zip(totals.tolist(), lengths.tolist(), infos, strict=True)
        )
    ]
    return Rollout(episodes, collector.success_rate(), checksum, drew, marks)


class _Batches:
    """Each copy's rewards, summed over equal parts of the cap."""

    def __init__(self, count: int, cap: int) -> None:
        self._envs, self._cap, self._parts = np.arange(count), cap, min(_BATCHES, cap)
        self._sums = np.zeros((count, self._parts + 1))  # the last is for copies that wait

    def add(self, step: Transition, lengths: np.ndarray) -> None:
        self._sums[self._envs, lengths * self._parts // self._cap] += step.rewards
        if step.cut is not None:
            self._sums[step.cut] = 0

    def means(self, env: int) -> np.ndarray:
        return self._sums[env, :-1] / np.bincount(np.arange(self._cap) * self._parts // self._cap)


def _continued(checksum: int | None, *batches: np.ndarray) -> int | None:
    for batch in batches:
        if checksum is None or (len(batch) > 1 and (batch != batch[0]).any()):
            return None
        checksum = zlib.crc32(batch[:1].tobytes(), checksum)
    return checksum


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
