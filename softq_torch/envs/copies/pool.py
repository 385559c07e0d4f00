"""EnvPool's rewrites of well-known envs in C++."""

import warnings
from typing import Any

import numpy as np

from softq_torch.envs import registry
from softq_torch.envs.copies.native import NativeEnvs
from softq_torch.errors import import_extra
from softq_torch.spaces.observations import Observations

# Without it, their contact forces are all 0.
_TO_MATCH = {name: {"post_constraint": True} for name in ("Humanoid-v4", "HumanoidStandup-v4")}
_DIFFERENT = {"Blackjack-v1": "shows any ace as usable in that form, also one that counts as 1"}


class PoolEnvs(NativeEnvs):
    """Evaluation still uses Gymnasium's env, so a difference between the two shows in the score."""

    _first_seed = 0

    def reset(self, seed: int) -> Observations:
        self._vector.close()  # a pool takes its seed only when it is made
        self._first_seed = seed
        self._vector = self._make()
        with warnings.catch_warnings(action="ignore"):
            return super().reset(seed)

    def _step(self, actions: np.ndarray) -> tuple[Any, ...]:
        observation, rewards, terminated, truncated, info = super()._step(actions)
        if self._limit and not self._keeps_the_limit:
            if len(cut := np.flatnonzero(self._starting & (self._ages >= self._limit))):
                first = self._vector.reset(cut)[0]
                for leaf in self.observations.leaves:
                    leaf.pick(observation)[cut] = leaf.pick(first)
                rewards[cut] = terminated[cut] = truncated[cut] = 0
            truncated = truncated | (~self._starting & (self._ages + 1 >= self._limit))
        return observation, rewards, terminated, truncated, info

    def _make(self) -> Any:
        envpool, recipe = (
            import_extra("envpool", "envpool", "env.vectorization=envpool"),
            self.recipe,
        )
        spec = None if recipe.factory else registry.find_spec(recipe.id)
        if spec is None or spec.id not in envpool.list_all_envs():
            raise self._refusal("is none of EnvPool's envs")
        if recipe.wrappers or recipe.kwargs:
            raise self._refusal("cannot take env.wrappers or env.kwargs in that form")
        if spec.id in _DIFFERENT:
            raise self._refusal(_DIFFERENT[spec.id])
        settings: dict[str, Any] = dict(_TO_MATCH.get(spec.id, {}))
        # An env that has no limit in Gymnasium ignores the pool's, or takes it for another thing.
        self._keeps_the_limit = bool(spec.max_episode_steps)
        if self._keeps_the_limit:
            settings["max_episode_steps"] = recipe.max_episode_steps or spec.max_episode_steps
        with warnings.catch_warnings(action="ignore"):
            pool = envpool.make_gymnasium(
                spec.id, num_envs=self.count, num_threads=1, seed=self._first_seed, **settings
            )
            _ = pool.single_observation_space  # which warns of its own bounds when first read
        return pool
