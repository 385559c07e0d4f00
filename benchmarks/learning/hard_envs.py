"""bsuite's tasks as Gymnasium envs, and two of our own. Importing this module registers them.

python -m softq_torch.train env.id=benchmarks.learning.hard_envs:DeepSea20-v0
"""

from importlib import import_module
from typing import Any

import gymnasium as gym
import numpy as np

Step = tuple[np.ndarray, float, bool, bool, dict[str, Any]]


class Bsuite(gym.Env):
    """bsuite gives its observations no bounds, so nor do we."""

    def __init__(self, name: str, **settings: Any) -> None:
        module, _, maker = name.rpartition(".")
        self._env = getattr(import_module(f"bsuite.{module}"), maker)(**settings)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, self._env.observation_spec().shape)
        self.action_space = gym.spaces.Discrete(self._env.action_spec().num_values)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        if seed is not None:
            self._env._rng.seed(seed)
        return self._env.reset().observation, {}

    def step(self, action: int) -> Step:
        step = self._env.step(action)
        return step.observation, float(step.reward), step.last(), False, {}


class Umbrella(Bsuite):
    """The last reward is 1 exactly if the first choice was right."""

    def step(self, action: int) -> Step:
        observation, reward, ended, _, _ = super().step(action)
        return observation, reward, ended, False, {"is_success": reward > 0} if ended else {}


class NoisySea(Bsuite):
    """DeepSea with 20 more inputs: zeros, but Gaussian noise in the left column."""

    def __init__(self, name: str, **settings: Any) -> None:
        super().__init__(name, **settings)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (settings["size"] ** 2 + 20,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        gym.Env.reset(self, seed=seed)
        return self._with_noise(super().reset(seed=seed)[0]), {}

    def step(self, action: int) -> Step:
        observation, reward, ended, _, info = super().step(action)
        return self._with_noise(observation), reward, ended, False, info

    def _with_noise(self, sea: np.ndarray) -> np.ndarray:
        noise = self.np_random.standard_normal(20, np.float32) * sea[1:, 0].any()
        return np.concatenate([sea.ravel(), noise])


class NoisyTable(gym.Env):
    """Ten rounds, each with 80 new figures. Naming the sign of one of them pays 1."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (80,))
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._round, self._figures = 0, self.np_random.standard_normal(80, np.float32)
        return self._figures, {}

    def step(self, action: int) -> Step:
        reward = float(action == (self._figures[0] > 0))
        self._round += 1
        self._figures = self.np_random.standard_normal(80, np.float32)
        return self._figures, reward, self._round == 10, False, {}


_SEA = {"name": "environments.deep_sea.DeepSea", "mapping_seed": 42}  # bsuite's own mapping
_UMBRELLA = {"name": "environments.umbrella_chain.UmbrellaChain", "n_distractor": 20}
_ENVS: dict[str, tuple[Any, dict[str, Any]]] = {
    "DeepSea20": (Bsuite, _SEA | {"size": 20}),
    "DeepSea30": (Bsuite, _SEA | {"size": 30}),
    "NoisySea20": (NoisySea, _SEA | {"size": 20}),
    "Swingup": (Bsuite, {"name": "experiments.cartpole_swingup.cartpole_swingup.CartpoleSwingup"}),
    "Umbrella20": (Umbrella, _UMBRELLA | {"chain_length": 20}),
    "MemoryChain30": (
        Bsuite,
        {"name": "environments.memory_chain.MemoryChain", "memory_length": 30},
    ),
    "NoisyTable": (NoisyTable, {}),
}
for _name, (_maker, _settings) in _ENVS.items():
    gym.register(f"{_name}-v0", _maker, kwargs=_settings)
