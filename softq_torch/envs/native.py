"""An env's own vector implementation. Its episodes cannot be restored one by one."""

from typing import Any

import gymnasium as gym
import numpy as np

from softq_torch.envs import masks, registry
from softq_torch.envs.observations import MASK, Observations, ObservationSpec
from softq_torch.envs.vector import Envs, VectorStep
from softq_torch.errors import UserError


class NativeEnvs(Envs):
    _pending_seed: int | None = None

    def reset(self, seed: int) -> Observations:
        self._seed = seed
        return self._arrays(*self._vector.reset(seed=seed))

    def step(self, actions: np.ndarray) -> VectorStep:
        if self._pending_seed is not None:
            seed, self._pending_seed = self._pending_seed, None
            never = np.zeros(self.count, dtype=bool)
            return VectorStep(self.reset(seed), np.zeros(self.count), never, never, ())
        observation, rewards, terminated, truncated, info = self._vector.step(
            self.actions.table[actions]
        )
        flags = np.array(terminated), np.array(truncated)
        successes = info.get("is_success", ())
        return VectorStep(
            self._arrays(observation, info), np.array(rewards, float), *flags, successes
        )

    def records(self) -> list[Any]:
        return [self._seed]

    def restore(self, records: list[Any]) -> np.ndarray:
        self._seed = self._pending_seed = records[0] + self.count
        return np.zeros(self.count, dtype=bool)

    def close(self) -> None:
        self._vector.close()

    def _arrays(self, observation: Any, info: dict[str, Any]) -> Observations:
        spec = self.observations
        arrays = {
            leaf.name: leaf.convert(leaf.pick(observation), (self.count, *leaf.shape))
            for leaf in spec.leaves
        }
        if spec.mask_source:
            given = masks.look_up((spec.mask_source, spec.mask_name), None, observation, info)
            arrays[MASK] = np.ones((self.count, len(self.actions)), bool)
            # Gymnasium marks the envs that have an entry of info under its name with a "_".
            present = info.get(f"_{spec.mask_name}", [given is not None] * self.count)
            for env in np.flatnonzero(present):
                own = tuple(part[env] for part in given) if isinstance(given, tuple) else given[env]
                arrays[MASK][env] = masks.allowed(own, self.actions)
        return arrays

    def _open(self) -> None:
        recipe = self.recipe
        spec = None if recipe.factory else registry.find_spec(recipe.id)
        if spec is None or spec.vector_entry_point is None:
            raise self._refusal("has no vector implementation of its own")
        if recipe.wrappers or recipe.frame_stack > 1:
            raise self._refusal("cannot take env.wrappers or env.frame_stack in that form")
        if self.observations.mask_source == "method":
            raise self._refusal("cannot give masks from a method in that form")
        limit = {"max_episode_steps": recipe.max_episode_steps} if recipe.max_episode_steps else {}
        kwargs: dict[str, Any] = {**recipe.kwargs, **limit}
        self._vector = vector = gym.make_vec(spec.id, self.count, "vector_entry_point", **kwargs)
        next_step = gym.vector.AutoresetMode.NEXT_STEP
        if vector.metadata.get("autoreset_mode", next_step) not in (next_step, next_step.value):
            raise self._refusal("does not use next-step autoreset in that form")
        shapes = ObservationSpec.from_space(vector.single_observation_space).leaves
        if [leaf.shape for leaf in shapes] != [leaf.shape for leaf in self.observations.leaves]:
            raise self._refusal("has other observations in that form")

    def _refusal(self, reason: str) -> UserError:
        return UserError(
            f"env.vectorization=native: {self.recipe.id} {reason}. Use sync or subprocess."
        )
