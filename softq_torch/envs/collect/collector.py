"""Stepping the training envs, and keeping count of their episodes."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from softq_torch.envs import masks
from softq_torch.envs.collect.endings import EarlyEndings
from softq_torch.envs.vector.sync import VectorEnv, VectorStep
from softq_torch.errors import BadValueError, UserError
from softq_torch.spaces.leaves import require_finite
from softq_torch.spaces.masks import dead_ends, opened
from softq_torch.spaces.observations import MASK, Observations
from softq_torch.spaces.ranges import InputRanges
from softq_torch.support.stateful import Stateful

log = logging.getLogger(__name__)

_MOST_KEPT_EPISODES = 100_000

# Given observations and which of them are final, returns actions and their log-probabilities.
Actor = Callable[[Observations, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Transition(NamedTuple):
    """One step of every env. Each array's first axis is the env."""

    observations: Observations
    actions: np.ndarray
    behavior_log_prob: np.ndarray
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    valid: np.ndarray  # False for the filler step from a final observation to the next first one
    next_observations: Observations
    # The envs that failed. This step is a filler, and their last was a truncation.
    cut: np.ndarray | None = None
    # The filler steps that build up a stack of frames, for a start in mid-episode.
    adds_a_frame: np.ndarray | None = None

    @property
    def ended(self) -> np.ndarray:
        return self.terminated | self.truncated


@dataclass
class EpisodeLengths:
    shortest: float = math.inf  # of the episodes that terminated
    longest: float = 0.0  # of all, ended or not
    early: EarlyEndings | None = None

    @property
    def fixed(self) -> float | None:
        """The one length, unless an episode has gone on past a step at which another terminated."""
        return self.shortest if self.longest <= self.shortest else None

    def include(self, lengths: np.ndarray, terminated: np.ndarray) -> None:
        self.longest = max(self.longest, float(lengths.max()))
        self.shortest = min([self.shortest, *lengths[terminated].tolist()])


class Collector(Stateful):
    """With ``once``, each env plays one episode, and then stays at its last state."""

    STORED = (
        "steps observations _final _returns _lengths _successes _earned _first_rewards saw_an_end"
    )

    def __init__(self, envs: VectorEnv, seed: int, once: bool = False) -> None:
        self.envs, self._once = envs, once
        self.env_seconds = 0.0  # spent in waiting for their steps
        self.steps = 0  # filler steps do not count
        self._final = np.zeros(envs.count, dtype=bool)
        self._was_valid = np.zeros(envs.count, dtype=bool)
        self._returns = np.zeros(envs.count)
        self._lengths = np.zeros(envs.count, dtype=np.int64)
        self.lengths = EpisodeLengths(early=EarlyEndings(envs.observations, envs.actions))
        self._finished: list[tuple[float, int]] = []
        self._successes: list[bool] = []
        self.saw_an_end = False
        self._first_rewards: list[float] = []  # the distinct ones, until there are two
        self.ranges: InputRanges | None = None  # that its observations widen
        self._earned = [0.0, 0]  # rewards and steps since the last log, until an episode ends
        self._unchecked_info = envs.recipe.logged_info
        try:
            self.observations = envs.reset(seed)
            self._require_valid(self.observations, self._final)
        except BadValueError as error:
            raise error.located(envs.recipe.id, "its first reset") from None

    @property
    def is_between_episodes(self) -> bool:
        return bool(self._final.all())

    @property
    def saw_a_reward(self) -> bool:
        return any(self._first_rewards)

    @property
    def saw_a_contrast(self) -> bool:
        """Whether any way of acting is known to earn more than another."""
        return len(self._first_rewards) > 1 or (self.saw_a_reward and self.lengths.fixed is None)

    @property
    def shown(self) -> Observations:
        """Those from which the learner's next step starts."""
        return self.observations

    def step(self, actor: Actor) -> Transition:
        before, was_final, ages = self.observations, self._final, self._lengths.copy()
        actions, log_prob = actor(before, was_final)
        idle, started = was_final if self._once else None, time.perf_counter()
        try:
            step = self.envs.step(actions, idle)
            self.env_seconds += time.perf_counter() - started
            valid = self._take_in(step, idle)
        except BadValueError as error:
            when = f"step {self.steps + np.count_nonzero(~was_final)}"
            raise error.located(self.envs.recipe.id, when) from None
        if self.lengths.early and not self._once and step.terminated.any():
            is_early = valid & (ages + 1 < self.lengths.longest)
            ends = step.terminated
            self.lengths.early.observe(before, actions, is_early & ends, is_early & ~ends)
        cut = self._was_valid & ~was_final & ~valid if step.replaced else None
        self._was_valid = valid
        self.steps += int(np.count_nonzero(valid))
        outcome = self._for_learning(step.rewards), step.terminated, step.truncated, valid
        return Transition(before, actions, log_prob, *outcome, step.observations, cut)

    def success_rate(self) -> float | None:
        """Of the episodes that are yet to be popped. One with no ``is_success`` has failed."""
        return sum(self._successes) / len(self._finished) if self._successes else None

    def pop_episodes(self) -> list[tuple[float, int]]:
        """Return the raw return and the length of each episode that ended since the last call."""
        finished, self._finished, self._successes = self._finished, [], []
        return finished

    def pop_reward_per_step(self) -> float | None:
        """Since the last call, in a task with no step limit in which no episode has ended."""
        (total, steps), self._earned = self._earned, [0.0, 0]
        is_endless = not (self.saw_an_end or self.envs.recipe.has_step_limit())
        return total / steps if steps and is_endless else None

    def pop_info(self) -> dict[str, float]:
        """Return the means of the numbers from ``info`` that are to be logged."""
        scalars = self.envs.pop_info()
        for name in self._unchecked_info:
            if f"info/{name}" not in scalars:
                log.warning(f"log.info: there has been no number at info[{name!r}] so far.")
        self._unchecked_info = ()
        return scalars

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "length_bounds": [self.lengths.shortest, self.lengths.longest],
            "early": self.lengths.early and self.lengths.early.state_dict(),
            "finished": self._finished,
            "envs": self.envs.records(),
        }

    def restore(self, state: Mapping[str, Any]) -> np.ndarray:
        """Return the envs whose episode is lost. The learner must treat their last step as cut."""
        if len(state["final"]) != self.envs.count:
            raise UserError(
                f"This run had {len(state['final'])} envs, and there are now {self.envs.count}. "
                "Give fit a function that makes a new env at each call."
            )
        self.load_state_dict(state)
        self.lengths.shortest, self.lengths.longest = state["length_bounds"]
        if self.lengths.early and state.get("early"):
            self.lengths.early.load_state_dict(state["early"])
        self._finished = [tuple(episode) for episode in state["finished"]]
        cut = ~self.envs.restore(state["envs"]) & ~self._final
        self._final |= cut
        self._forget_episodes(cut)
        self._was_valid = self._lengths > 0
        if cut.any():
            log.warning(
                f"{cut.sum()} of {len(cut)} episodes in progress could not be replayed from their "
                "seeds and are cut as truncations, so the run will differ from an unbroken one."
            )
        return cut

    def _take_in(self, step: VectorStep, idle: np.ndarray | None) -> np.ndarray:
        """Check a step and count it in its episodes. Return the envs for which it is a real one."""
        after, rewards, terminated, truncated, successes, replaced = step
        valid = ~self._final
        final = ended = terminated | truncated
        if idle is not None:
            valid, final = valid & ~idle, ended | (self._final & idle)
        self._require_valid(after, final)
        require_finite(rewards, "reward")
        if replaced:
            valid[replaced] = False
            self._forget_episodes(replaced)
        if self.ranges:
            self.ranges.add(self.observations)
        if not self.saw_an_end:
            self._earned = [
                self._earned[0] + float(rewards.sum()),
                self._earned[1] + int(valid.sum()),
            ]
        self.observations, self._final = after, final
        if len(self._first_rewards) < 2:
            self._first_rewards = sorted({*self._first_rewards, *rewards[valid].tolist()})
        self._returns += rewards
        self._lengths += valid
        if not self.envs.observations.agents:  # in a game, each agent has episodes of its own
            self.lengths.include(self._lengths, terminated)
        if np.count_nonzero(ended):
            if len(self._finished) >= _MOST_KEPT_EPISODES:  # nothing logs them
                self.pop_episodes()
            episodes = self._returns[ended].tolist(), self._lengths[ended].tolist()
            self._finished.extend(zip(*episodes, strict=True))
            self._successes += [bool(s) for s in compress(successes, ended) if s is not None]
            self._forget_episodes(ended)
            self.saw_an_end = True
        return valid

    def _for_learning(self, rewards: np.ndarray) -> np.ndarray:
        return rewards.clip(-1, 1) if self.envs.recipe.clip_rewards else rewards

    def _require_valid(self, observations: Observations, final: np.ndarray) -> None:
        for leaf in self.envs.observations.leaves:
            leaf.require_valid(observations[leaf.name])
        spec, actions = self.envs.observations, self.envs.actions
        if (
            MASK in observations
            and (stuck := dead_ends(observations[MASK], actions).any(1) & ~final).any()
        ):
            observations[MASK][stuck] = opened(observations[MASK][stuck], actions)
            place = masks.describe((spec.mask_source, spec.mask_name))
            self.envs.recipe.shared.notify(
                f"The mask in {place} allowed no action in a state that was not final, so every "
                "action is allowed in such a state. If it is no mask, set env.action_mask=off."
            )

    def _forget_episodes(self, which: np.ndarray | list[int]) -> None:
        self._returns[which] = 0
        self._lengths[which] = 0
