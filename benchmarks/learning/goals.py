"""Hindsight replay beside Stable-Baselines3's SAC with its own, which gets our CPU time.

python -m benchmarks.learning.goals ENV_ID SEED STEPS [KEY=VALUE ...]

It needs gymnasium-robotics 1.4.2, and for that MuJoCo 3.
"""

import json
import sys
import time
from collections.abc import Callable
from tempfile import TemporaryDirectory
from typing import Any

import gymnasium as gym
import numpy as np

import softq_torch
from benchmarks.learning.battery import FIRST_TUNING_SEED
from benchmarks.learning.records import RESULTS

_EPISODES, _LOOKS = 50, 5


def success_rate(env_id: str, act: Callable[[Any], Any]) -> float:
    env, successes = gym.make(env_id), []
    for seed in range(_EPISODES):
        (seen, info), is_over = env.reset(seed=seed), False
        while not is_over:
            seen, _, *flags, info = env.step(act(seen))
            is_over = any(flags)
        successes.append(info["is_success"])
    return float(np.mean(successes))


def ours(env_id: str, seed: int, steps: int, more: list[str]) -> tuple[list[Any], float]:
    """Return the success rate at some steps, and the CPU time of training alone."""
    curve, start, looking = [], time.process_time(), 0.0

    def look(scalars: dict[str, float], run: Any) -> None:
        nonlocal looking
        if "eval/mean_return" not in scalars:
            before = time.process_time()
            curve.append([scalars["step"], success_rate(env_id, run.policy.act)])
            looking += time.process_time() - before

    with TemporaryDirectory() as folder:
        keys = f"total_steps={steps} seed={seed} log.every_steps={steps // _LOOKS} eval.episodes=0"
        softq_torch.fit(env_id, [*keys.split(), f"hydra.run.dir={folder}", *more], look, quiet=True)
    return curve, time.process_time() - start - looking


def theirs(env_id: str, seed: int, seconds: float) -> list[Any]:
    """With the settings of its documentation's example of hindsight replay, on default layers."""
    from stable_baselines3 import SAC, HerReplayBuffer

    settings: Any = {"gamma": 0.95, "learning_rate": 1e-3, "learning_starts": 1000, "seed": seed}
    model = SAC("MultiInputPolicy", env_id, replay_buffer_class=HerReplayBuffer, **settings)
    curve = []
    for _ in range(_LOOKS):
        end = time.process_time() + seconds / _LOOKS
        while time.process_time() < end:
            model.learn(50, reset_num_timesteps=False)
        rate = success_rate(env_id, lambda seen: model.predict(seen, deterministic=True)[0])
        curve.append([model.num_timesteps, rate])
    return curve


if __name__ == "__main__":
    name, seed = f"gymnasium_robotics:{sys.argv[1]}", int(sys.argv[2])
    curve, seconds = ours(name, seed, int(sys.argv[3]), sys.argv[4:])
    row = {"task": sys.argv[1], "seed": seed, "seconds": round(seconds), "ours": curve}
    if seed < FIRST_TUNING_SEED:
        row["sac"] = theirs(name, seed, seconds)
        with (RESULTS / "goals.jsonl").open("a") as file:
            print(json.dumps(row), file=file)
    print(json.dumps(row), *sys.argv[4:])
