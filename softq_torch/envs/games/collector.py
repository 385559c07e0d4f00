"""From the turns of a game's copies to a stream of steps for each agent."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from softq_torch.envs.collect.collector import Actor, Collector, Transition
from softq_torch.envs.collect.segments import Segments, Step
from softq_torch.envs.vector.sync import VectorEnv
from softq_torch.spaces.observations import AGENT_NUMBER, STATUS, Observations, Status

_LONGEST_SEGMENT = 64


class GameCollector(Collector):
    """An agent's step lasts from its move to its next turn, and has all that it earned between.

    The steps wait in segments, as they take different numbers of turns. Only moves count as steps.
    """

    STORED = "_segments _moves _ages"

    def __init__(self, envs: VectorEnv, seed: int) -> None:
        super().__init__(envs, seed)
        self._segments = Segments(envs, _LONGEST_SEGMENT, without_status(self.observations))
        self._moves: dict[int, tuple[Any, float]] = {}  # each stream's, until it is shown again
        self._agents = len(envs.observations.agents)
        self._ages: dict[int, int] = {}

    def step(self, actor: Actor) -> Transition:
        step = self._segments.next_row(lambda: self._take_turns(actor))
        self.steps += int(np.count_nonzero(step.valid))
        return step

    def restore(self, state: Mapping[str, Any]) -> np.ndarray:
        self._give_up(cut := super().restore(state))
        return np.zeros_like(cut)

    @property
    def shown(self) -> Observations:
        return self._segments.shown

    def _take_turns(self, actor: Actor) -> None:
        steps, status = self.steps, self.observations[STATUS]
        # A rival's move must not go on with an agent's random one, so every turn counts as final.
        turn = super().step(lambda seen, final: actor(without_status(seen), final | True))
        self.steps = steps
        before, after = without_status(turn.observations), without_status(turn.next_observations)
        actions, statuses = turn.actions.tolist(), turn.next_observations[STATUS].tolist()
        movers, nexts = (self._streams(seen) for seen in (before, after))
        for env in np.flatnonzero(turn.valid).tolist():
            if not status[env]:
                if (mover := movers[env]) not in self._ages:
                    self._segments.begin(mover, {name: x[env] for name, x in before.items()})
                self._ages[mover] = self._ages.get(mover, 0) + 1
                self._moves[mover] = actions[env], float(turn.behavior_log_prob[env])
            if move := self._moves.pop(nexts[env], None):
                flags = statuses[env] == Status.TERMINATED, statuses[env] == Status.TRUNCATED
                seen = {name: x[env] for name, x in after.items()}
                step = Step(seen, *move, float(turn.rewards[env]), *flags, valid=True)
                self._segments.extend(nexts[env], step)
                self.lengths.include(np.array([self._ages[nexts[env]]]), np.array(flags[:1]))
                if statuses[env]:
                    del self._ages[nexts[env]]
        self._give_up(turn.truncated if turn.cut is None else turn.truncated | turn.cut)

    def _streams(self, observations: Observations) -> list[int]:
        return (observations[AGENT_NUMBER] + self._agents * np.arange(self.envs.count)).tolist()

    def _give_up(self, envs: np.ndarray) -> None:
        """These copies failed or ran out of time, so their agents' last moves have no outcome."""
        for env in np.flatnonzero(envs).tolist():
            for stream in range(env * self._agents, (env + 1) * self._agents):
                self._moves.pop(stream, None)
                if self._ages.pop(stream, None):
                    self._segments.cut(stream)


def without_status(observations: Observations) -> Observations:
    return {name: values for name, values in observations.items() if name != STATUS}
