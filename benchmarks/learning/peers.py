"""One Stable-Baselines3 run on one thread, reported in the shape of our ``result.json``.

python -m benchmarks.learning.peers dqn CartPole-v1 --seed 1 [--stop-when-solved]
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
import yaml
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from benchmarks.learning.tasks import EVAL_EPISODES, EVAL_EVERY_STEPS, solving_evaluation

SETTINGS = yaml.safe_load(Path(__file__).with_name("peers.yaml").read_text())
PEERS: dict[str, Any] = {"dqn": DQN, "ppo": PPO}


class TimedEvaluation(BaseCallback):
    """Evaluates greedily at the benchmark's interval, off the training clock."""

    def __init__(self, env_id: str, seed: int, stop_when_solved: bool) -> None:
        super().__init__()
        self.env_id = env_id
        self.stop_when_solved = stop_when_solved
        self.envs = gym.make_vec(env_id, EVAL_EPISODES, vectorization_mode="sync")
        self.envs.reset(seed=10_000 * (seed + 1))
        self.evals: list[dict[str, float]] = []
        self.origin = 0.0

    @property
    def train_seconds(self) -> float:
        return time.process_time() - self.origin

    def _on_training_start(self) -> None:
        self.origin = time.process_time()

    def _on_step(self) -> bool:
        if self.num_timesteps < EVAL_EVERY_STEPS * (len(self.evals) + 1):
            return True
        seconds = self.train_seconds
        mean = self._mean_return()
        self.evals.append({"step": self.num_timesteps, "train_seconds": seconds, "mean": mean})
        self.origin = time.process_time() - seconds
        return not (self.stop_when_solved and solving_evaluation(self.env_id, self.evals))

    def _mean_return(self) -> float:
        normalizer = self.model.get_vec_normalize_env()
        observations, _ = self.envs.reset()
        returns = np.zeros(EVAL_EPISODES)
        running = np.ones(EVAL_EPISODES, dtype=bool)
        while running.any():
            seen = normalizer.normalize_obs(observations) if normalizer else observations
            actions, _ = self.model.predict(seen, deterministic=True)
            observations, rewards, terminated, truncated, _ = self.envs.step(actions)
            returns += rewards * running
            running &= ~(terminated | truncated)
        return float(returns.mean())


def build(algorithm: str, env_id: str, seed: int) -> tuple[BaseAlgorithm, int]:
    """Return the peer with its tuned settings, and its tuned number of steps."""
    settings = dict(SETTINGS[algorithm][env_id])
    total_steps = settings.pop("n_timesteps")
    envs: VecEnv = make_vec_env(env_id, settings.pop("n_envs", 1), seed=seed)
    if settings.pop("normalize", False):
        envs = VecNormalize(envs, gamma=settings["gamma"])
    for key in settings.pop("linear_decay", []):
        settings[key] = LinearSchedule(settings[key], 0.0, 1.0)
    return PEERS[algorithm]("MlpPolicy", envs, seed=seed, device="cpu", **settings), total_steps


def run(algorithm: str, env_id: str, seed: int, stop_when_solved: bool) -> dict[str, Any]:
    torch.set_num_threads(1)
    model, total_steps = build(algorithm, env_id, seed)
    evaluation = TimedEvaluation(env_id, seed, stop_when_solved)
    model.learn(total_steps, callback=evaluation)
    return {
        "env_id": env_id,
        "seed": seed,
        "steps": model.num_timesteps,
        "train_seconds": evaluation.train_seconds,
        "evals": evaluation.evals,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithm", choices=PEERS)
    parser.add_argument("env_id")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--stop-when-solved", action="store_true")
    print(json.dumps(run(**vars(parser.parse_args()))))
