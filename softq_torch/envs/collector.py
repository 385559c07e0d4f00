"""Stepping the training envs, and keeping count of their episodes."""

import logging
from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from softq_torch.envs.copies.in_turn import Envs
from softq_torch.errors import BadValueError, UserError
from softq_torch.spaces.masks import require_a_legal_action
from softq_torch.spaces.observations import MASK, Observations, require_finite

log = logging.getLogger(__name__)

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

    @property
    def ended(self) -> np.ndarray:
        return self.terminated | self.truncated


class Collector:
    """With ``quotas``, env ``i`` plays ``quotas[i]`` episodes, and then stays at its last state."""

    def __init__(self, envs: Envs, seed: int, quotas: np.ndarray | None = None) -> None:
        self.envs = envs
        self._remaining = None if quotas is None else quotas.copy()
        self.steps = 0  # filler steps do not count
        self._final = np.zeros(envs.count, dtype=bool)
        self._returns = np.zeros(envs.count)
        self._lengths = np.zeros(envs.count, dtype=np.int64)
        self._finished: list[tuple[float, int]] = []
        self._successes: list[bool] = []
        self.saw_a_reward = self.saw_an_end = False
        self._unchecked_info = envs.recipe.logged_info
        try:
            self.observations = envs.reset(seed)
            self._require_valid(self.observations, self._final)
        except BadValueError as error:
            raise error.located(envs.recipe.id, "its first reset") from None
        if quotas is not None:
            envs.limit_episodes(seed, quotas.tolist())

    @property
    def has_met_quotas(self) -> bool:
        return self._remaining is not None and not self._remaining.any()

    @property
    def is_between_episodes(self) -> bool:
        return bool(self._final.all())

    def step(self, actor: Actor) -> Transition:
        before, valid = self.observations, ~self._final
        actions, log_prob = actor(before, self._final)
        self.steps += int(np.count_nonzero(valid))
        try:
            after, rewards, terminated, truncated, successes = self.envs.step(actions)
            final = ended = terminated | truncated
            if self._remaining is not None:
                self._remaining -= ended
                final = ended | (self._remaining == 0)
            self._require_valid(after, final)
            require_finite(rewards, "reward")
        except BadValueError as error:
            raise error.located(self.envs.recipe.id, f"step {self.steps}") from None
        self.observations, self._final = after, final
        self.saw_a_reward = self.saw_a_reward or bool(rewards.any())
        self._returns += rewards
        self._lengths += valid
        if ended.any():
            episodes = self._returns[ended].tolist(), self._lengths[ended].tolist()
            self._finished.extend(zip(*episodes, strict=True))
            self._successes += [bool(s) for s in compress(successes, ended) if s is not None]
            self._forget_episodes(ended)
            self.saw_an_end = True
        if self.envs.recipe.clip_rewards:
            rewards = rewards.clip(-1, 1)
        return Transition(before, actions, log_prob, rewards, terminated, truncated, valid, after)

    def success_rate(self) -> float | None:
        """Of the episodes that are yet to be popped. One with no ``is_success`` has failed."""
        return sum(self._successes) / len(self._finished) if self._successes else None

    def pop_episodes(self) -> list[tuple[float, int]]:
        """Return the raw return and the length of each episode that ended since the last call."""
        finished, self._finished, self._successes = self._finished, [], []
        return finished

    def pop_info(self) -> dict[str, float]:
        """Return the means of the numbers from ``info`` that are to be logged."""
        scalars = self.envs.pop_info()
        for name in self._unchecked_info:
            if f"info/{name}" not in scalars:
                log.warning(f"log.info: there has been no number at info[{name!r}] so far.")
        self._unchecked_info = ()
        return scalars

    def state_dict(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "observations": self.observations,
            "final": self._final,
            "returns": self._returns,
            "lengths": self._lengths,
            "finished": self._finished,
            "successes": self._successes,
            "saw": [self.saw_a_reward, self.saw_an_end],
            "envs": self.envs.records(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> np.ndarray:
        """Return the envs whose episode is lost. The learner must treat their last step as cut."""
        self.steps = state["steps"]
        self.observations = {k: np.asarray(v) for k, v in state["observations"].items()}
        self._returns, self._lengths = np.asarray(state["returns"]), np.asarray(state["lengths"])
        self._finished = [tuple(episode) for episode in state["finished"]]
        self._successes = state.get("successes", [])
        self.saw_a_reward, self.saw_an_end = state.get("saw", [True, True])  # unknown is no fault
        final = np.asarray(state["final"])
        if len(final) != self.envs.count:
            raise UserError(
                f"This run had {len(final)} envs, and there are now {self.envs.count}. "
                "Give fit a function that makes a new env at each call."
            )
        cut = ~self.envs.restore(state["envs"]) & ~final
        self._final = final | cut
        self._forget_episodes(cut)
        if cut.any():
            log.warning(
                f"{cut.sum()} of {len(cut)} episodes in progress could not be replayed from their "
                "seeds and are cut as truncations, so the run will differ from an unbroken one."
            )
        return cut

    def _require_valid(self, observations: Observations, final: np.ndarray) -> None:
        for leaf in self.envs.observations.leaves:
            leaf.require_valid(observations[leaf.name])
        if MASK in observations:
            require_a_legal_action(observations[MASK], final, self.envs.actions)

    def _forget_episodes(self, which: np.ndarray) -> None:
        self._returns[which] = 0
        self._lengths[which] = 0
