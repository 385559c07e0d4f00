"""An env's own vector implementation. Its episodes cannot be restored one by one."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from softq_torch.envs import atari, masks, registry
from softq_torch.envs.copies.in_turn import Envs, VectorStep
from softq_torch.envs.frames import stacked
from softq_torch.envs.info import InfoTally, means
from softq_torch.errors import UserError
from softq_torch.spaces.masks import allowed
from softq_torch.spaces.observations import MASK, Observations, ObservationSpec


class NativeEnvs(Envs):
    _pending_seed: int | None = None

    def reset(self, seed: int) -> Observations:
        self._seed, self._starting = seed, np.ones(self.count, dtype=bool)
        self._latest: Observations = {}
        return self._arrays(*self._vector.reset(seed=seed))

    def step(self, actions: np.ndarray) -> VectorStep:
        if self._pending_seed is not None:
            seed, self._pending_seed = self._pending_seed, None
            never = np.zeros(self.count, dtype=bool)
            return VectorStep(self.reset(seed), np.zeros(self.count), never, never, ())
        observation, rewards, terminated, truncated, info = self._vector.step(
            self.actions.batch(actions)
        )
        flags = np.array(terminated), np.array(truncated)
        successes = info.get("is_success", ())
        arrays = self._arrays(observation, info)
        self._tally.add_batch(info, ended := flags[0] | flags[1], ~self._starting)
        self._starting = ended
        return VectorStep(arrays, np.array(rewards, float), *flags, successes)

    def pop_info(self) -> dict[str, float]:
        return means([self._tally.pop()])

    def records(self) -> list[Any]:
        return [self._seed]

    def restore(self, records: list[Any]) -> np.ndarray:
        self._seed = self._pending_seed = records[0] + self.count
        return np.zeros(self.count, dtype=bool)

    def close(self) -> None:
        self._vector.close()

    def _arrays(self, observation: Any, info: dict[str, Any]) -> Observations:
        spec = self.observations
        arrays = {}
        for leaf in spec.leaves:
            values = leaf.convert(leaf.pick(observation))
            if spec.frames > 1:
                newest = values.reshape(self.count, *leaf.shape[1:])
                values = np.empty((self.count, *leaf.shape), values.dtype)
                for env, starts in enumerate(self._starting):
                    earlier = None if starts else self._latest[leaf.name][env]
                    values[env] = stacked(earlier, newest[env], spec.frames)
            arrays[leaf.name] = values.reshape(self.count, *leaf.shape)
        self._latest = arrays
        if spec.mask_source:
            given = masks.look_up((spec.mask_source, spec.mask_name), None, observation, info)
            arrays[MASK] = np.ones((self.count, len(self.actions)), bool)
            # Gymnasium marks the envs that have an entry of info under its name with a "_".
            present = info.get(f"_{spec.mask_name}", [given is not None] * self.count)
            for env in np.flatnonzero(present):
                own = tuple(part[env] for part in given) if isinstance(given, tuple) else given[env]
                arrays[MASK][env] = allowed(own, self.actions)
        return arrays

    def _open(self) -> None:
        if self.observations.mask_source == "method":
            raise self._refusal("cannot give masks from a method in that form")
        self._tally = InfoTally(self.recipe.logged_info)
        self._vector = vector = self._make()
        next_step = gym.vector.AutoresetMode.NEXT_STEP
        if vector.metadata.get("autoreset_mode", next_step) not in (next_step, next_step.value):
            raise self._refusal("does not use next-step autoreset in that form")
        theirs = ObservationSpec.from_space(
            vector.single_observation_space, frames=self.recipe.frame_stack
        )
        if _sizes(theirs) != _sizes(self.observations):
            raise self._refusal("has other observations in that form")

    def _make(self) -> gym.vector.VectorEnv:
        recipe = self.recipe
        spec = None if recipe.factory else registry.find_spec(recipe.id)
        if spec is None or spec.vector_entry_point is None:
            raise self._refusal("has no vector implementation of its own")
        limit = recipe.max_episode_steps
        kwargs: Any = {**recipe.kwargs, **({"max_episode_steps": limit} if limit else {})}
        if registry.is_atari(spec):
            kwargs = atari.vector_settings({**spec.kwargs, **recipe.kwargs}, recipe.wrappers)
            if kwargs and limit:
                kwargs["max_num_frames_per_episode"] = limit * kwargs["frameskip"]
        elif recipe.wrappers:
            kwargs = None
        if kwargs is None:
            raise self._refusal("cannot take these env.wrappers or env.kwargs in that form")
        return gym.make_vec(spec.id, self.count, "vector_entry_point", **kwargs)

    def _refusal(self, reason: str) -> UserError:
        return UserError(
            f"env.vectorization={self.recipe.vectorization}: {self.recipe.id} {reason}. "
            "Use sync or subprocess."
        )


def _sizes(spec: ObservationSpec) -> list[int]:
    return [math.prod(leaf.shape) for leaf in spec.leaves]
