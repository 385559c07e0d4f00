"""Playing one episode on each of several copies."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from softq_torch.agent.acting import Actor
from softq_torch.agent.base import SoftQ
from softq_torch.behaviors.playing import play, play_at_random
from softq_torch.envs.collector import Collector, Transition
from softq_torch.envs.copies.in_turn import Envs
from softq_torch.runs.randomness import seeded_globals
from softq_torch.spaces.observations import Observations


@dataclass(frozen=True)
class Rollout:
    episodes: list[tuple[float, int]]  # returns and lengths
    success_rate: float | None
    checksum: int | None  # of the observations and rewards, if they were the same in all episodes


class Player:
    """With no agent, the actions are drawn evenly from the legal ones."""

    def __init__(self, envs: Envs, agent: SoftQ | None, greedy: bool, epsilon: float) -> None:
        self._envs, self._agent, self._greedy, self._epsilon = envs, agent, greedy, epsilon
        self._actors: dict[int, Actor] = {}
        self.is_deterministic = agent is not None and greedy and not epsilon

    def play(self, seed: int, marked: bool) -> Iterator[Transition]:
        """Yield the steps, and then set ``latest``. Copy ``i`` plays the seed ``seed + i``."""
        count, rng = self._envs.count, np.random.default_rng(seed)
        if self._agent is not None and count not in self._actors:
            self._actors[count] = Actor(self._agent, count)
        if actor := self._actors.get(count):
            actor.forget()

        def act(observations: Observations, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if actor:
                return play(actor, observations, rng, self._greedy, self._epsilon)
            spaces = self._envs.observations, self._envs.actions
            return play_at_random(spaces, observations, final, rng)

        with seeded_globals(seed):
            collector = Collector(self._envs, seed, once=True)
            checksum = _continued(0, *collector.observations.values())
            while not collector.is_between_episodes:
                step = collector.step(act)
                if actor:
                    actor.advance(step.actions, ~step.valid)
                seen = step.rewards, step.valid, *step.next_observations.values()
                checksum = _continued(checksum, *seen)
                yield step
            if marked:  # in one process, the generators are as the episode left them until here
                self.marks = self._envs.ask("marks")[0]
        success_rate = collector.success_rate()
        self.latest = Rollout(collector.pop_episodes(), success_rate, checksum)


def _continued(checksum: int | None, *batches: np.ndarray) -> int | None:
    for batch in batches:
        if checksum is None or (len(batch) > 1 and (batch != batch[0]).any()):
            return None
        checksum = zlib.crc32(batch[:1].tobytes(), checksum)
    return checksum
