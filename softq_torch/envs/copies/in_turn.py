"""Copies of one env, stepped together: indices in, named arrays out."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import numpy as np

from softq_torch.envs.episodes import ReplayableEpisodes
from softq_torch.envs.info import means
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.errors import BadValueError
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import Observations, ObservationSpec


class VectorStep(NamedTuple):
    observations: Observations
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    successes: Sequence[bool | None]  # is_success, where an episode ended and had one


class Envs:
    """In this process, with next-step autoreset.

    Gymnasium's SyncVectorEnv would take as long to gather the results as CartPole takes to step.
    """

    def __init__(
        self, recipe: EnvRecipe, observations: ObservationSpec, actions: ActionSpec
    ) -> None:
        self.recipe = recipe
        self.observations = observations
        self.actions = actions
        self.count = recipe.num_envs
        self._open()

    def reset(self, seed: int) -> Observations:
        """Start every env afresh. Env ``i`` gets the stream of episodes ``seed + i``."""
        return _batched(self._each(ReplayableEpisodes.reset, range(seed, seed + self.count)))

    def step(self, actions: np.ndarray) -> VectorStep:
        results = self._each(ReplayableEpisodes.step, actions.tolist())
        seen, rewards, terminated, truncated, successes = zip(*results, strict=True)
        flags = np.array(terminated), np.array(truncated)
        return VectorStep(_batched(seen), np.array(rewards, float), *flags, successes)

    def limit_episodes(self, seed: int, quotas: Sequence[int]) -> None:
        """Save work: after a reset with ``seed``, env ``i`` stands idle after ``quotas[i]``."""
        self._call("limit_episodes", {seed + i: quota for i, quota in enumerate(quotas)})

    def pop_info(self) -> dict[str, float]:
        """Return the means of the recipe's ``logged_info`` since the last call, by tag."""
        return means(self._call("pop_info")) if self.recipe.logged_info else {}

    def records(self) -> list[Any]:
        """Return what :meth:`restore` needs to bring back the episodes in progress."""
        return self._call("episode_record")

    def restore(self, records: list[Any]) -> np.ndarray:
        """Return which envs were restored. For the others, the next step is a reset."""
        self.reset(records[0]["stream"])
        return np.array(self._call("restore_episode", records))

    def close(self) -> None:
        self._resources.close()

    def _open(self) -> None:
        arguments = self.recipe, self.observations, self.actions
        with ExitStack() as made:
            self.each = [
                made.enter_context(closing(ReplayableEpisodes(*arguments)))
                for _ in range(self.count)
            ]
            self._resources = made.pop_all()

    def _call(self, method: str, *arguments: Any) -> list[Any]:
        return [getattr(env, method)(*arguments) for env in self.each]

    def _each(self, method: Any, arguments: Sequence[int]) -> list[Any]:
        results: list[Any] = []
        try:
            results.extend(map(method, self.each, arguments))
        except BadValueError as error:
            error.env = len(results)
            raise
        return results


def _batched(rows: Sequence[Observations]) -> Observations:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
