"""How to make one env, and what its spaces are."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import gymnasium as gym
import numpy as np

from softq_torch.envs import registry
from softq_torch.envs.actions import ActionSpec
from softq_torch.envs.observations import MASK, ObservationSpec
from softq_torch.errors import UserError
from softq_torch.support.components import construct

FACTORY_ID = "<factory>"


@dataclass(frozen=True)
class EnvRecipe:
    """The ``env`` section of a config. ``factory``, if given, stands in for the id."""

    id: str
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    num_envs: int = 1
    vectorization: Literal["sync", "subprocess", "native"] = "sync"
    wrappers: Sequence[Mapping[str, Any] | str] = ()
    max_episode_steps: int | None = None
    action_bins: int | None = None
    frame_stack: int = 1
    clip_rewards: bool = False
    factory: Callable[..., gym.Env] | None = None

    def make(self, **more_kwargs: Any) -> gym.Env:
        """Return one env with its wrappers, in its own spaces."""
        env = self._make_base({**copy.deepcopy(dict(self.kwargs)), **more_kwargs})
        for wrapper in self.wrappers:
            spec = {"_target_": wrapper} if isinstance(wrapper, str) else wrapper
            env = construct(spec, gym.Wrapper, "env.wrappers", env)
        if self.max_episode_steps:
            env = gym.wrappers.TimeLimit(env, self.max_episode_steps)
        if self.frame_stack > 1:
            if not isinstance(env.observation_space, gym.spaces.Box):
                raise UserError(
                    f"env.frame_stack={self.frame_stack} needs Box observations, and {self.id} has "
                    f"{env.observation_space}. Add gymnasium.wrappers.FlattenObservation to "
                    "env.wrappers."
                )
            env = gym.wrappers.FrameStackObservation(env, self.frame_stack, padding_type="reset")
        return env

    def inspect(self) -> tuple[ObservationSpec, ActionSpec]:
        """Make one env to see its spaces, and whether it gives action masks."""
        with self.make() as env:
            actions = ActionSpec.from_space(env.action_space, self.action_bins, self.id)
            observation, info = env.reset(seed=0)
            observations = ObservationSpec.from_space(env.observation_space, MASK in info)
        first = observations.encode(observation, info)
        for name, (shape, _) in observations.layout(len(actions)).items():
            if np.shape(first[name]) != shape:
                raise UserError(
                    f"{self.id} gave '{name}' with shape {np.shape(first[name])}, but its spaces "
                    f"call for {shape}. Correct the env's space or what it returns."
                )
        return observations, actions

    def has_step_limit(self) -> bool:
        registered = self.factory is None and registry.find_spec(self.id).max_episode_steps
        return bool(self.max_episode_steps or registered)

    def _make_base(self, kwargs: dict[str, Any]) -> gym.Env:
        if self.factory is not None:
            return self.factory(**kwargs)
        if self.id == FACTORY_ID:
            raise UserError(
                "This run's env came from a Python factory, which is not stored. "
                "Pass the factory to softq_torch.fit again, or use softq_torch.load."
            )
        spec = registry.find_spec(self.id)
        if self.max_episode_steps:
            kwargs["max_episode_steps"] = -1  # ours replaces the registered limit
        try:
            return registry.adapt(gym.make(spec.id, disable_env_checker=True, **kwargs), spec)
        except gym.error.DependencyNotInstalled as error:
            raise UserError(f"env.id={self.id} lacks a dependency: {error}") from None
        except TypeError as error:
            if unknown := [k for k in kwargs if f"unexpected keyword argument '{k}'" in str(error)]:
                raise UserError(
                    f"env.kwargs.{unknown[0]}={kwargs[unknown[0]]}: {self.id} takes no such "
                    "argument. Check its spelling against the env's constructor."
                ) from None
            raise
