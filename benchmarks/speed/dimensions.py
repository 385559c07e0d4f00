"""CPU microseconds a step against the number of action dimensions, on an env that does nothing.

python -m benchmarks.speed.dimensions
"""

import time
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import gymnasium as gym
import numpy as np

import softq_torch

_STEPS, _SKIPPED = 12_000, 4000


class Idle(gym.Env):
    observation_space = gym.spaces.Box(0, 1, (8,))

    def __init__(self, dimensions: int) -> None:
        self.action_space = gym.spaces.MultiDiscrete([5] * dimensions)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        return self.np_random.random(8, np.float32), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        observation = self.np_random.random(8, np.float32)
        return observation, float(action[0]), bool(observation[0] < 0.02), False, {}


def pace(dimensions: int) -> float:
    marks: list[tuple[float, float]] = []
    settings = f"total_steps={_STEPS}", f"log.every_steps={_SKIPPED}", "eval.episodes=0"
    with TemporaryDirectory() as folder:
        softq_torch.fit(
            partial(Idle, dimensions),
            [*settings, f"hydra.run.dir={folder}"],
            lambda scalars: marks.append((scalars["step"], time.process_time())),
            quiet=True,
        )
    return 1e6 * (marks[-1][1] - marks[0][1]) / (marks[-1][0] - marks[0][0])


if __name__ == "__main__":
    for count in 5, 10, 20, 50:
        print(f"{count} dimensions: {pace(count):.0f} µs a step")
