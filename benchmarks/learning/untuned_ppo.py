"""Stable-Baselines3's PPO with its default settings, set up as its own tips advise.

python -m benchmarks.learning.untuned_ppo ENV_ID STEPS EPISODES SEED

It has VecNormalize, actions from -1 to 1, and masks where the env gives them. Its score is the
better of its greedy and its drawn policy's, on the episodes that a rule plays.
"""

import json
import sys
import time
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from minigrid.wrappers import ImgObsWrapper, OneHotPartialObsWrapper
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

_ENVS = 16


class Plain(gym.Wrapper):
    """One vector in, and numbers from -1 to 1 out."""

    def __init__(self, env_id: str) -> None:
        env = gym.make(env_id, disable_env_checker=True)
        super().__init__(
            ImgObsWrapper(OneHotPartialObsWrapper(env)) if "MiniGrid" in env_id else env
        )
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, self.reset(seed=0)[0].shape)
        if isinstance(env.action_space, gym.spaces.Box):
            self.action_space = gym.spaces.Box(-1, 1, env.action_space.shape)

    def reset(self, **arguments: Any) -> tuple[np.ndarray, dict[str, Any]]:
        seen, info = self.env.reset(**arguments)
        return self._vector(seen, info), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if isinstance(box := self.env.action_space, gym.spaces.Box):
            action = box.low + (action + 1) / 2 * (box.high - box.low)
            action = action.round().astype(box.dtype) if box.dtype.kind == "i" else action
        seen, reward, terminated, truncated, info = self.env.step(action)
        return self._vector(seen, info), float(reward), terminated, truncated, {}

    def action_masks(self) -> np.ndarray | None:
        return self._mask

    def _vector(self, seen: Any, info: dict[str, Any]) -> np.ndarray:
        self._mask = (seen | info if isinstance(seen, dict) else info).get("action_mask")
        parts = seen.values() if isinstance(seen, dict) else [seen]
        return np.concatenate([np.ravel(part) for part in parts]).astype(np.float32)


def run(env_id: str, steps: int, episodes: int, seed: int) -> dict[str, Any]:
    torch.set_num_threads(1)
    envs, env = VecNormalize(make_vec_env(lambda: Plain(env_id), _ENVS, seed)), Plain(env_id)
    has_masks = env.action_masks() is not None
    # A rollout keeps the default's 2,048 steps.
    model: Any = (MaskablePPO if has_masks else PPO)(
        "MlpPolicy", envs, n_steps=2048 // _ENVS, seed=seed, device="cpu"
    )
    start = time.process_time()
    model.learn(steps)
    seconds = time.process_time() - start

    def play(episode: int, greedy: bool) -> float:
        seen, total, over = env.reset(seed=episode)[0], 0.0, False
        while not over:
            mask = {"action_masks": env.action_masks()} if has_masks else {}
            action = model.predict(envs.normalize_obs(seen), deterministic=greedy, **mask)[0]
            seen, reward, *flags, _ = env.step(action if action.ndim else action.item())
            total, over = total + reward, any(flags)
        return total

    mean = max(np.mean([play(n, greedy) for n in range(episodes)]) for greedy in (True, False))
    score = {"step": model.num_timesteps, "train_seconds": seconds, "mean": mean}
    run = {"env_id": env_id, "seed": seed, "steps": model.num_timesteps, "train_seconds": seconds}
    return run | {"evals": [score]}


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1], *map(int, sys.argv[2:]))))
