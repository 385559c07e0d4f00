"""EnvPool's rewrites of well-known envs in C++."""

import warnings
from typing import Any

from softq_torch.envs import registry
from softq_torch.envs.copies.native import NativeEnvs
from softq_torch.errors import import_extra
from softq_torch.spaces.observations import Observations


class PoolEnvs(NativeEnvs):
    """Evaluation still uses Gymnasium's env, so a difference between the two shows in the score."""

    _first_seed = 0

    def reset(self, seed: int) -> Observations:
        self._vector.close()  # a pool takes its seed only when it is made
        self._first_seed = seed
        self._vector = self._make()
        with warnings.catch_warnings(action="ignore"):
            return super().reset(seed)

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
        limit = recipe.max_episode_steps or spec.max_episode_steps
        settings = {"max_episode_steps": limit} if limit else {}
        with warnings.catch_warnings(action="ignore"):
            pool = envpool.make_gymnasium(
                spec.id, num_envs=self.count, num_threads=1, seed=self._first_seed, **settings
            )
            _ = pool.single_observation_space  # which warns of its own bounds when first read
        return pool
