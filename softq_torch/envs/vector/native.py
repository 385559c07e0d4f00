"""An env's own vector form, and EnvPool's. Their episodes cannot be restored one by one."""

import math
import re
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import load_env_creator

from softq_torch.envs import atari, masks, registry
from softq_torch.envs.faults import FAILURES, may_hang
from softq_torch.envs.info import InfoTally, means
from softq_torch.envs.reader import stacked
from softq_torch.envs.vector.sync import VectorEnv, VectorStep
from softq_torch.errors import UserError, import_extra
from softq_torch.spaces.action_spaces import actions_of
from softq_torch.spaces.masks import allowed
from softq_torch.spaces.observations import MASK, Observations, ObservationSpec

# Without it, their contact forces are all 0.
_TO_MATCH = {name: {"post_constraint": True} for name in ("Humanoid-v4", "HumanoidStandup-v4")}
_DIFFERENT = {"Blackjack-v1": "shows any ace as usable in that form, also one that counts as 1"}


class NativeVectorEnv(VectorEnv):
    _pending_seed: int | None = None

    def reset(self, seed: int) -> Observations:
        self._seed, self._starting = seed, np.ones(self.count, dtype=bool)
        self._latest: Observations = {}
        self._ages = np.zeros(self.count, int)  # of the episodes, in steps
        arrays = self._arrays(*self._vector.reset(seed=seed))
        self._starting = np.zeros(self.count, dtype=bool)  # whether the next step is a reset
        return arrays

    @may_hang
    def step(self, actions: np.ndarray, resting: np.ndarray | None = None) -> VectorStep:
        if self._pending_seed is not None:
            seed, self._pending_seed = self._pending_seed, None
            never = np.zeros(self.count, dtype=bool)
            return VectorStep(self.reset(seed), np.zeros(self.count), never, never, ())
        try:
            observation, rewards, terminated, truncated, info = self._step(actions)
        except FAILURES:
            self.faults.give_up()
            raise
        flags = np.array(terminated), np.array(truncated)
        successes = info.get("is_success", ())
        arrays = self._arrays(observation, info)
        self._tally.add_batch(info, ended := flags[0] | flags[1], ~self._starting)
        self._ages = (self._ages + 1) * ~self._starting
        if self._limit and (self._ages[~ended] >= self._limit).any():
            raise self._refusal(f"ignores its limit of {self._limit} steps in that form")
        self._starting = ended
        return VectorStep(arrays, np.array(rewards, float), *flags, successes)

    def ask(self, method: str, *arguments: Any) -> list[Any]:
        raise self._refusal("has no copies that a callback could reach in that form")

    def pop_info(self) -> dict[str, float]:
        return means([self._tally.pop()])

    def records(self) -> list[Any]:
        return [self._seed]

    def restore(self, records: list[Any]) -> np.ndarray:
        self._seed = self._pending_seed = records[0] + self.count
        return np.zeros(self.count, dtype=bool)

    def close(self) -> None:
        self._vector.close()

    def _step(self, actions: np.ndarray) -> tuple[Any, ...]:
        return self._vector.step(self.actions.batch(actions))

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
            for env in np.flatnonzero(present).tolist():
                own = tuple(part[env] for part in given) if isinstance(given, tuple) else given[env]
                arrays[MASK][env] = allowed(own, self.actions)
        return arrays

    def _open(self) -> None:
        if self.observations.mask_source == "method":
            raise self._refusal("cannot give masks from a method in that form")
        for key in "restarts", "timeout_seconds", "index_kwarg":
            if getattr(self.recipe, key):
                raise self._refusal(f"cannot take env.{key} in that form")
        self._tally = InfoTally(self.recipe.logged_info)
        self._vector = vector = self._make()
        self._limit = (
            self.recipe.max_episode_steps or registry.find_spec(self.recipe.id).max_episode_steps
        )
        next_step = gym.vector.AutoresetMode.NEXT_STEP
        if vector.metadata.get("autoreset_mode", next_step) not in (next_step, next_step.value):
            raise self._refusal("does not use next-step autoreset in that form")
        theirs = ObservationSpec.from_space(
            vector.single_observation_space, frames=self.recipe.frame_stack
        )
        if _sizes(theirs) != _sizes(self.observations):
            raise self._refusal("has other observations in that form")
        actions = actions_of(vector.single_action_space, self.recipe.action_bins, self.recipe.id)
        if actions.numbered_like(self.actions).sizes != self.actions.sizes:
            raise self._refusal("has other actions in that form")

    def _make(self) -> Any:
        recipe = self.recipe
        spec = None if recipe.factory else registry.find_spec(recipe.id)
        if spec is None or spec.vector_entry_point is None:
            raise self._refusal("has no vector implementation of its own")
        limit = recipe.max_episode_steps
        kwargs: Any = {**recipe.kwargs, **({"max_episode_steps": limit} if limit else {})}
        if registry.is_atari(spec):
            try:
                kwargs = atari.vector_settings(
                    {**spec.kwargs, **recipe.kwargs}, recipe.wrappers, limit
                )
            except ValueError as obstacle:
                raise self._refusal(f"cannot take {obstacle} in that form") from None
            # make_vec would put back the registered arguments that were left out.
            return load_env_creator(str(spec.vector_entry_point))(num_envs=self.count, **kwargs)
        if recipe.wrappers or spec.additional_wrappers:
            raise self._refusal("cannot take env.wrappers in that form")
        try:
            return gym.make_vec(spec.id, self.count, "vector_entry_point", **kwargs)
        except TypeError as error:
            if unknown := re.search(r"unexpected keyword argument '(\w+)'", str(error)):
                raise self._refusal(f"cannot take {unknown[1]} in that form") from None
            raise

    def _refusal(self, reason: str) -> UserError:
        return UserError(
            f"env.vectorization={self.recipe.vectorization}: {self.recipe.id} {reason}. "
            "Use sync or subprocess."
        )


def _sizes(spec: ObservationSpec) -> list[int]:
    return [math.prod(leaf.shape) for leaf in spec.leaves]


class EnvPoolVectorEnv(NativeVectorEnv):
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
