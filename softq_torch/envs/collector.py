"""Stepping the training envs, and keeping count of their episodes."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from softq_torch.envs.observations import Observations
from softq_torch.envs.vector import Envs
from softq_torch.errors import UserError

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
    def __init__(self, envs: Envs, seed: int) -> None:
        self.envs = envs
        self.steps = 0  # filler steps do not count
        self.observations = envs.reset(seed)
        self._final = np.zeros(envs.count, dtype=bool)
        self._returns = np.zeros(envs.count)
        self._lengths = np.zeros(envs.count, dtype=np.int64)
        self._finished: list[tuple[float, int]] = []
        require_finite(self.observations, self._returns, envs.recipe.id, "its first reset")

    def step(self, actor: Actor) -> Transition:
        before, valid = self.observations, ~self._final
        actions, log_prob = actor(before, self._final)
        after, rewards, terminated, truncated = self.envs.step(actions)
        self.steps += int(np.count_nonzero(valid))
        require_finite(after, rewards, self.envs.recipe.id, self.steps)
        self.observations, self._final = after, terminated | truncated
        self._returns += rewards
        self._lengths += valid
        if self._final.any():
            ended = self._returns[self._final].tolist(), self._lengths[self._final].tolist()
            self._finished.extend(zip(*ended, strict=True))
            self._forget_episodes(self._final)
        if self.envs.recipe.clip_rewards:
            rewards = rewards.clip(-1, 1)
        return Transition(before, actions, log_prob, rewards, terminated, truncated, valid, after)

    def pop_episodes(self) -> list[tuple[float, int]]:
        """Return the raw return and the length of each episode that ended since the last call."""
        finished, self._finished = self._finished, []
        return finished

    def state_dict(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "observations": self.observations,
            "final": self._final,
            "returns": self._returns,
            "lengths": self._lengths,
            "finished": self._finished,
            "envs": self.envs.records(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> np.ndarray:
        """Return the envs whose episode is lost. The learner must treat their last step as cut."""
        self.steps = state["steps"]
        self.observations = {k: np.asarray(v) for k, v in state["observations"].items()}
        self._returns, self._lengths = np.asarray(state["returns"]), np.asarray(state["lengths"])
        self._finished = [tuple(episode) for episode in state["finished"]]
        final = np.asarray(state["final"])
        cut = ~self.envs.restore(state["envs"]) & ~final
        self._final = final | cut
        self._forget_episodes(cut)
        if cut.any():
            log.warning(
                f"{cut.sum()} of {len(cut)} episodes in progress could not be replayed from their "
                "seeds and are cut as truncations, so the run will differ from an unbroken one."
            )
        return cut

    def _forget_episodes(self, which: np.ndarray) -> None:
        self._returns[which] = 0
        self._lengths[which] = 0


def require_finite(
    observations: Observations, rewards: np.ndarray, env_id: str, when: int | str
) -> None:
    for name, values in (*observations.items(), ("reward", rewards)):
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            where = tuple(np.argwhere(~np.isfinite(values))[0])
            what = name if name == "reward" else f"observation ('{name}')"
            moment = f"step {when}" if isinstance(when, int) else when
            raise UserError(
                f"Env {where[0]} of {env_id} gave a non-finite {what}, {values[where]}, at "
                f"{moment}. Mend the env, or replace such values with a wrapper in env.wrappers."
            )
