"""A task with a known best policy, and rules for it, written as a user would write them."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Shop(gym.Env):
    """Ten customers, each of whom pays 1 if offered a discount exactly when the price is above 0.3.

    The weather adds ``noise`` to each reward, whatever is done.
    """

    observation_names, action_names = ("age", "price"), ("wait", "offer")
    observation_space = spaces.Box(0, 1, (2,))
    action_space = spaces.Discrete(2)

    def __init__(self, noise=0.0, length=10):
        self.noise, self.length = noise, length

    def draws(self):
        return self.np_random

    def look(self):
        self.seen = self.draws().random(2).astype(np.float32)
        return self.seen

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.look(), {}

    def step(self, action):
        self.t += 1
        is_right = action == best(self.seen)
        reward = is_right + self.noise * self.draws().normal()
        info = {"mistakes": not is_right, "offers": {"made": action}, "note": "7"}
        return self.look(), reward, self.t == self.length, False, info


class SharedDraws(Shop):
    def draws(self):
        return np.random


class OwnDraws(Shop):
    """It ignores its seed, as a backtest that goes through its days in order does."""

    def __init__(self, noise=0.0):
        super().__init__(noise)
        self.own = np.random.default_rng(3)

    def draws(self):
        return self.own


def best(obs):
    return int(obs[1] > 0.3)


def habit(obs):
    """It is wrong at a fifth of the prices, and so earns 8."""
    return int(obs[1] > 0.5)


def write_log(path, episodes, seed=0, length=1, spread=0.0, chances=False):
    """Of random actions. ``spread`` is what a customer's age adds to a reward."""
    rng, count = np.random.default_rng(seed), episodes * length
    (age, price), action = rng.random((2, count)), rng.integers(2, size=count)
    reward = (action == (price > 0.3)) + spread * age + 0.3 * rng.normal(size=count)
    done = np.arange(count) % length == length - 1
    columns = {"obs_age": age, "obs_price": price, "action": action, "reward": reward, "done": done}
    columns |= {"behavior_prob": np.full(count, 0.5)} if chances else {}
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, "%.6g", ",", header=",".join(columns), comments="")
    return path


gym.register("Shop-v0", Shop)
