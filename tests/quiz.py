"""A quiz of eight questions with three answers each, in the shapes that people give their envs."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

BEST = 8


class Quiz(gym.Env):
    observation_space = spaces.Box(0, 1, (3,), np.float32)
    action_space = spaces.Discrete(3)
    age = 0  # steps over all episodes

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.asked, self.answer = 0, int(self.np_random.integers(3))
        return self.show(), self.info()

    def step(self, action):
        reward = self.mark(action)
        self.asked, self.answer = self.asked + 1, int(self.np_random.integers(3))
        self.age += 1
        return self.show(), reward, self.asked == BEST, False, self.info()

    def show(self):
        return np.eye(3, dtype=np.float32)[self.answer]

    def mark(self, action):
        return float(action == self.answer)

    def info(self):
        return {}


class Fined(Quiz):
    """With the given chance, a fourth answer brings the fine, or with ``anyone`` any answer."""

    action_space = spaces.Discrete(4)

    def __init__(self, fine=-1e4, chance=1.0, anyone=False):
        self.fine, self.chance, self.anyone = fine, chance, anyone

    def mark(self, action):
        fined = (self.anyone or action == 3) and self.np_random.random() < self.chance
        return self.fine if fined else super().mark(action)


class Billed(Fined):
    """The fine comes a step late."""

    observation_space = spaces.Box(0, 1, (4,), np.float32)
    owes = False

    def show(self):
        self.owes = self.owes and self.asked > 0
        return np.append(super().show(), np.float32(self.owes))

    def mark(self, action):
        owed, self.owes = self.owes, action == 3
        return self.fine * owed + float(action == self.answer)


class Glitching(Quiz):
    """One gauge shows the answer, unless it fails."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float32)

    def __init__(self, reading=65_536, chance=0.01):
        self.reading, self.chance = reading, chance

    def show(self):
        return np.float32([self.reading if self.np_random.random() < self.chance else self.answer])


class Waking(Glitching):
    """The gauge shows nothing until the env is ``after`` steps old."""

    def __init__(self, after):
        self.after = after

    def show(self):
        return np.float32([(self.age >= self.after) * 1000 * (1 + self.answer)])


class Inflating(Quiz):
    """A price that grows from ``start`` by a factor of e in ``period`` steps, and a bid for it."""

    observation_space = spaces.Box(0, np.inf, (2,), np.float32)

    def __init__(self, period, start=0):
        self.period, self.age = period, start

    def show(self):
        price = np.exp(self.age / self.period)
        return np.float32([price, price * (0.5 + self.answer / 2)])


class Ledger(Quiz):
    """Twelve days of nine figures on scales of their own. One small entry holds the answer."""

    observation_space = spaces.Box(-np.inf, np.inf, (12, 9), np.float32)

    def show(self):
        table = np.ones((12, 1)) * 10.0 ** np.arange(9)
        table[0, 8] *= self.np_random.random()
        table[-1, 0] = self.answer / 100
        return table.astype(np.float32)


for env in Quiz, Fined, Billed, Glitching, Waking, Inflating, Ledger:
    gym.register(f"{env.__name__}Quiz-v0", env)
