"""Finding the discount: two learners take the same steps, and the better one mostly acts."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from softq_torch.core.policy import SoftQ
from softq_torch.learners.base import Learner
from softq_torch.learners.replay import ReplayLearner

log = logging.getLogger(__name__)

# Plays two policies on the same episodes, given a number that chooses those. Returns the first
# one's lead in standard errors, or None if an episode is too dear.
Judge = Callable[[SoftQ, SoftQ, int], float | None]

LONG, SHORT = 0, 1
_SLOWNESS = 2  # of the follower's updates, so that a race costs at most half as much again
# Standard errors, at the look after each fifth of the run. An early lead often does not last, and
# after the last look the better guess is all that matters.
_TO_LEAD = (2.0, 1.5, 1.0, 0.5, 0.0)
_TURN = 200  # steps of each env: as far as the long horizon sees
_TURNS = 4  # the follower has one in so many
_TURNS_UNTIL_LOOK = {LONG: 3, SHORT: 2}  # after which they only cost the leader steps
_EARLY = 0.05  # of the run: by then it is known whether episodes outlast the short horizon


class HorizonRace(Learner):
    """A long horizon sees late rewards, and a short one has far less noise in its targets.

    The targets are off-policy, so the follower learns from the leader's steps. It takes over when
    its policy earns more, undiscounted. Either may need most of a run to pay, and either
    may fail late in it, so both go on to the end.
    """

    def __init__(self, lanes: Sequence[ReplayLearner], judge: Judge, leader: int) -> None:
        self._lanes: list[ReplayLearner | None] = list(lanes)
        self._judge, self._looks = judge, 0
        self._lead(leader)

    def advance(self) -> None:
        follower = self._follower
        step = (follower if follower and self._is_followers_turn() else self._leader).collect()
        self._leader.learn_from(step)
        if follower:
            follower.learn_from(step, _SLOWNESS)
            if self._number == LONG and self.progress > _EARLY and self._episodes_are_short():
                self._lanes[SHORT] = None
        self.steps, self.updates = self._leader.steps, self._leader.updates
        if self._follower and self._looks < int(self.progress * len(_TO_LEAD)):
            self._look()

    def metrics(self) -> dict[str, float]:
        return self._leader.metrics() | {"policy/gamma": self.parts.objective.gamma}

    def state_dict(self) -> dict[str, Any]:
        lanes = [
            own and own.state_dict() | {"policy": dict(own.policy.state_dict())}
            for own in self._lanes
        ]
        collectors = [lane.pop("collector") for lane in lanes if lane]
        return {
            "race": [self._number, self._looks],
            "replay": {str(n): lane.pop("replay") for n, lane in enumerate(lanes) if lane},
            "collector": collectors[0],
            "lanes": lanes,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        assert self.parts.collector is not None
        cut = self.parts.collector.restore(state["collector"])
        for number, (lane, own) in enumerate(zip(self._lanes, state["lanes"], strict=True)):
            if lane is None or own is None:
                self._lanes[number] = None
                continue
            lane.policy.load_state_dict(own["policy"])
            replay = {"replay": state["replay"][str(number)]} if "replay" in state else {}
            lane.resume(own | replay, cut)
        leader, self._looks = state["race"]
        self._lead(leader)

    @property
    def _follower(self) -> ReplayLearner | None:
        return self._lanes[1 - self._number]

    def _is_followers_turn(self) -> bool:
        """A policy that never acts is never shown the states that its own mistakes lead to.

        Listed actions are explored widely enough for the short horizon, whose turns only cost.
        """
        if self._number == LONG and not self.policy.actions.index_shape:
            return False
        turn = self.steps // (_TURN * self._leader.buffer.num_envs)
        return turn % _TURNS == _TURNS - 1 and self._looks < _TURNS_UNTIL_LOOK[1 - self._number]

    def _lead(self, number: int) -> None:
        leader = self._lanes[number]
        assert leader is not None
        self._number, self._leader = number, leader
        self.parts, self.policy = leader.parts, leader.policy
        self.steps, self.updates = leader.steps, leader.updates

    def _look(self) -> None:
        assert self._follower is not None
        lead = self._judge(self._follower.policy, self.policy, self._looks)
        log.debug(
            f"At step {self.steps:,}, gamma={self._follower.parts.objective.gamma} leads by {lead}."
        )
        if lead and lead > _TO_LEAD[self._looks]:
            self._lead(1 - self._number)
            log.info(
                f"At step {self.steps:,}, gamma={self.parts.objective.gamma:g} takes the lead."
            )
        self._looks += 1
        if lead is None or self._looks == len(_TO_LEAD):
            self._lanes[1 - self._number] = None

    def _episodes_are_short(self) -> bool:
        collector, short = self.parts.collector, self._lanes[SHORT]
        assert collector is not None
        assert short is not None
        return (
            collector.saw_an_end
            and collector.lengths.longest * (1 - short.parts.objective.gamma) <= 1
        )
