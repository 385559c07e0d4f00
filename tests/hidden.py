"""Envs that hide their reward or their state."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Lock(gym.Env):
    """One of four buttons is right at each of ``length`` stages, and a wrong one ends it all."""

    action_space = spaces.Discrete(4)

    def __init__(self, length=7, noise=0):
        self.code = np.random.default_rng(0).integers(4, size=length)
        stages, self.noise = spaces.Discrete(length + 1), noise
        screen = spaces.Box(-np.inf, np.inf, (noise,))
        self.observation_space = spaces.Tuple([stages, screen]) if noise else stages

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stage = 0
        return self.show(), {}

    def step(self, action):
        right = action == self.code[self.stage]
        watching = self.noise and self.stage == 0 and action == (self.code[0] + 1) % 4
        self.stage += int(right)
        is_open = self.stage == len(self.code)
        return self.show(watching), float(is_open), is_open or not (right or watching), False, {}

    def show(self, watching=False):
        screen = self.np_random.standard_normal(self.noise, np.float32) * watching
        return (self.stage, screen) if self.noise else self.stage


class Password(gym.Env):
    """It shows 1 or 2 at the start, then 0, and asks for it at the last step, where it shows 3."""

    observation_space = spaces.Discrete(4)
    action_space = spaces.Discrete(2)

    def __init__(self, length=9):
        self.length = length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.word = 0, int(self.np_random.integers(2))
        return 1 + self.word, {}

    def step(self, action):
        self.t += 1
        is_over = self.t == self.length
        return (
            3 * (self.t == self.length - 1),
            float(is_over and action == self.word),
            is_over,
            False,
            {},
        )


class Haystack(gym.Env):
    """Five rounds of 40 noisy inputs. Naming the sign of the last pays 1, beside noise."""

    observation_space = spaces.Box(-np.inf, np.inf, (40,))
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.shown = 0, self.np_random.standard_normal(40, np.float32)
        return self.shown, {}

    def step(self, action):
        reward = float(action == (self.shown[-1] > 0)) + self.np_random.choice([-1.0, 1.0])
        self.t, self.shown = self.t + 1, self.np_random.standard_normal(40, np.float32)
        return self.shown, reward, self.t == 5, False, {}


gym.register("Lock-v0", Lock, max_episode_steps=20)
gym.register("Password-v0", Password)
