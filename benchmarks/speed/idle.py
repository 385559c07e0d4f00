"""The trainer's own time a step, on an env that does nothing."""

import time
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import gymnasium as gym
import numpy as np

import softq_torch


class Idle(gym.Env):
    observation_space = gym.spaces.Box(0, 1, (8,))

    def __init__(self, dimensions: int, length: int) -> None:
        self.action_space, self._length = gym.spaces.MultiDiscrete([5] * dimensions), length

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._age = 0
        return self.np_random.random(8, np.float32), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        self._age += 1
        observation = self.np_random.random(8, np.float32)
        return observation, float(action[0]), self._age == self._length, False, {}


def pace(dimensions: int, length: int, steps: int, *overrides: str, skipped: int = 4000) -> float:
    """Return the CPU microseconds a step, after the first ``skipped``."""
    marks: list[tuple[float, float]] = []
    settings = f"total_steps={steps}", f"log.every_steps={skipped}", "eval.episodes=0"
    with TemporaryDirectory() as folder:
        softq_torch.fit(
            partial(Idle, dimensions, length),
            [*settings, "checkpoint.every_steps=0", *overrides, f"hydra.run.dir={folder}"],
            lambda scalars: marks.append((scalars["step"], time.process_time())),
            quiet=True,
        )
    return 1e6 * (marks[-1][1] - marks[0][1]) / (marks[-1][0] - marks[0][0])
