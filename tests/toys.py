"""Small envs, networks and priors, written as a user would write them."""

import os
from typing import ClassVar

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces


class Counter(gym.Env):
    """Shows the step number, pays it as the reward, and ends after ``length`` steps."""

    observation_space = spaces.Box(0, np.inf, (1,))
    action_space = spaces.Discrete(2)

    def __init__(self, length=3, end="terminated", reward_type="float", reuse=False):
        self.length, self.end, self.reuse = length, end, reuse
        self.reward_type = {"float": float, "int": int}.get(reward_type) or getattr(np, reward_type)
        self.array = np.zeros(1, np.float32)

    def observe(self):
        self.array[0] = self.t
        return self.array if self.reuse else self.array.copy()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        self.limit = self.length or self.np_random.choice([1, 30])
        return self.observe(), {}

    def step(self, action):
        self.t += 1
        over = self.t == self.limit
        flags = over and self.end == "terminated", over and self.end == "truncated"
        return self.observe(), self.reward_type(self.t), *flags, {}


class Faulty(Counter):
    """Goes wrong at its own step number ``at``."""

    def __init__(self, fault, at=100):
        super().__init__(length=7)
        self.fault, self.at, self.total = fault, at, 0

    def step(self, action):
        observation, reward, *rest = super().step(action)
        self.total += 1
        if self.total == self.at:
            if self.fault == "raise":
                raise ZeroDivisionError("the user's own bug")
            if self.fault == "die":
                os._exit(7)
            if self.fault == "nan_observation":
                observation[0] = np.nan
            if self.fault == "inf_reward":
                reward = np.inf
        return observation, reward, *rest


class Unseeded(Counter):
    """Draws from the global stream, or from the system's, whatever its seed."""

    def __init__(self, source="global"):
        super().__init__(length=11)
        self.draw = np.random.random if source == "global" else np.random.default_rng().random

    def observe(self):
        return np.array([self.t + self.draw()], np.float32)


OBSERVATION_SPACES = {
    "scalar": spaces.Box(-1, 1, ()),
    "float64": spaces.Box(-1, 1, (3,), np.float64),
    "int_matrix": spaces.Box(0, 9, (2, 3), np.int32),
    "channels_last": spaces.Box(0, 255, (12, 12, 3), np.uint8),
    "channels_first": spaces.Box(0, 255, (3, 40, 44), np.uint8),
    "grey": spaces.Box(0, 1, (16, 20)),
    "four_axes": spaces.Box(0, 1, (2, 8, 8, 3)),
    "discrete": spaces.Discrete(4, start=-2),
    "multi_discrete": spaces.MultiDiscrete([[2, 3], [4, 2]], start=[[1, 0], [0, -1]]),
    "multi_binary": spaces.MultiBinary(5),
    "nested": spaces.Dict(
        {
            "camera": spaces.Box(0, 255, (8, 8, 1), np.uint8),
            "state": spaces.Tuple([spaces.Discrete(3), spaces.Dict(x=spaces.Box(-1, 1, (2,)))]),
            "mission": spaces.Text(5),
        }
    ),
}
ACTION_SPACES = {
    "discrete": spaces.Discrete(3, start=5),
    "multi_discrete": spaces.MultiDiscrete([2, 3], start=[1, -1]),
    "multi_binary": spaces.MultiBinary([2, 1]),
    "box": spaces.Box(np.array([-1, 0], np.float32), np.array([1, 4], np.float32)),
    "huge": spaces.MultiBinary(40),
    "nested": spaces.Dict(
        gear=spaces.Discrete(4, start=-1),
        arm=spaces.Tuple([spaces.Box(-2, 2, (1, 2)), spaces.MultiBinary(2)]),
    ),
    "uneven": spaces.MultiDiscrete([2, 70, 5, 9], start=[0, -3, 1, 0]),
    "wide": spaces.Discrete(100_000),
    "unbounded": spaces.Box(0, np.inf, (2,)),
    "too_wide": spaces.Discrete(10**12),
}


class Spaces(gym.Env):
    """Gives random observations, and insists on actions of its own space."""

    def __init__(self, observations="float64", actions="discrete"):
        self.observation_space = OBSERVATION_SPACES[observations]
        self.action_space = ACTION_SPACES[actions]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        return self.observation_space.sample(), 1.0, self.np_random.random() < 0.2, False, {}


class Masked(gym.Env):
    """Two steps that pay the action's number. Action 2 is legal only in the first."""

    MASKS: ClassVar = np.array([[0, 1, 1], [1, 1, 0], [0, 0, 0]], np.int8)
    action_space = spaces.Discrete(3)

    def __init__(self, source="info"):
        self.in_info = source == "info"
        both = spaces.Dict(state=spaces.Discrete(3), action_mask=spaces.MultiBinary(3))
        self.observation_space = spaces.Discrete(3) if self.in_info else both

    def observe(self):
        mask = {"action_mask": self.MASKS[self.t]}
        return (self.t, mask) if self.in_info else ({"state": self.t, **mask}, {})

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return self.observe()

    def step(self, action):
        assert self.MASKS[self.t][action], "an illegal action"
        self.t += 1
        observation, info = self.observe()
        return observation, float(action), self.t == 2, False, info


class TinyNetwork(torch.nn.Module):
    def __init__(self, input_shape, num_outputs, width=8):
        super().__init__()
        self.first = torch.nn.Linear(input_shape[0], width)
        self.second = torch.nn.Linear(width, num_outputs)

    def forward(self, x):
        return self.second(self.first(x).tanh())


def lean(obs, strength=2.0):
    """Push the cart the way the pole falls."""
    falling = obs[:, 2] + obs[:, 3]
    return torch.stack([torch.zeros_like(falling), strength * falling.sign()], dim=1)


def branching(obs):
    return torch.ones(len(obs), 2) if obs.sum() > 0 else torch.zeros(len(obs), 2)


for env in Counter, Faulty, Unseeded, Spaces, Masked:
    gym.register(f"Toy{env.__name__}-v0", env)


def brake(obs):
    return -obs[:, 2]
