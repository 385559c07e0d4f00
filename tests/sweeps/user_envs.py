"""A user's env module. The tests copy it to the folder from which they start a sweep."""

import os
import signal
import time
from pathlib import Path

import gymnasium as gym
from gymnasium.envs.classic_control import CartPoleEnv


class Pole(CartPoleEnv):
    """Fails on demand, and crawls while the file ``hold`` exists, so that a test can catch it."""

    def __init__(self, fault="none", render_mode=None):
        super().__init__(render_mode=render_mode)
        self._steps = 0
        if fault == "raise":
            raise RuntimeError("the simulator has no licence")
        if fault == "crash":
            os.kill(os.getpid(), signal.SIGKILL)

    def step(self, action):
        self._steps += 1
        if self._steps > 80 and Path("hold").exists():  # once the env has been inspected
            note = Path(f"note-{os.getpid()}")
            note.write_text(os.environ.get("CUDA_VISIBLE_DEVICES", ""))
            note.replace(f"held-{os.getpid()}")
            time.sleep(0.5)
        return super().step(action)


gym.register("Pole-v0", Pole, max_episode_steps=50)
