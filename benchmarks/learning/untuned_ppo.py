"""Stable-Baselines3's PPO with its default settings on 16 envs, scored by drawing from it.

python -m benchmarks.learning.untuned_ppo ENV_ID STEPS EPISODES SEED
"""

import json
import sys
import time
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from minigrid.wrappers import ImgObsWrapper, OneHotPartialObsWrapper
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

_ENVS = 16


def make(env_id: str) -> gym.Env:
    env = gym.make(env_id)
    if env_id.startswith("MiniGrid"):
        env = ImgObsWrapper(OneHotPartialObsWrapper(env))
    return gym.wrappers.FlattenObservation(env)


def run(env_id: str, steps: int, episodes: int, seed: int) -> dict[str, Any]:
    torch.set_num_threads(1)
    envs = make_vec_env(lambda: make(env_id), _ENVS, seed)
    # A rollout keeps the default's 2,048 steps.
    model = PPO("MlpPolicy", envs, n_steps=2048 // _ENVS, seed=seed, device="cpu")
    start = time.process_time()
    model.learn(steps)
    seconds, env, returns, successes = time.process_time() - start, make(env_id), [], []
    for episode in range(episodes):
        observation, total, over = env.reset(seed=10_000 + episode)[0], 0.0, False
        while not over:
            action = model.predict(observation)[0]
            action = action if action.ndim else action.item()
            observation, reward, terminated, truncated, info = env.step(action)
            total, over = total + float(reward), terminated or truncated
        returns.append(total)
        successes += [info["is_success"]] if "is_success" in info else []
    score = {"step": model.num_timesteps, "train_seconds": seconds, "mean": np.mean(returns)}
    final = {"success_rate": np.mean(successes)} if successes else {}
    run = {"env_id": env_id, "seed": seed, "steps": model.num_timesteps, "train_seconds": seconds}
    return run | {"evals": [score], "final_eval": final}


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1], *map(int, sys.argv[2:]))))
