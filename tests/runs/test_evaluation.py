"""Evaluation's episodes are different ones, whatever the env does with its seed."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest


class Lottery(gym.Env):
    """Shows a number, and pays it."""

    observation_space = gym.spaces.Box(0, 1, (1,), np.float64)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, source):
        self.source, self.own = source, np.random.default_rng(0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        sources = {"own": self.own, "seed": self.np_random, "global": np.random}
        self.number = sources[self.source].random() if self.source else 0.5
        return np.array([self.number]), {}

    def step(self, action):
        return np.array([self.number]), self.number, True, False, {}


SETTINGS = "total_steps=64", "eval.every_steps=0", "eval.episodes=10"


@pytest.mark.parametrize("vectorization", ["sync", "subprocess"])
def test_copies_that_would_all_play_one_episode_give_way_to_one_copy(train, capsys, vectorization):
    env = partial(Lottery, "own")
    score = train(*SETTINGS, f"env.vectorization={vectorization}", env=env)[1]["final_eval"]
    first_ten = np.random.default_rng(0).random(10)
    assert score == pytest.approx(
        {"mean": first_ten.mean(), "std": first_ten.std(), "episodes": 10}
    )
    assert capsys.readouterr().err.count("ignores the seed given to reset") == 1


@pytest.mark.parametrize("source", ["seed", "global", None])
def test_a_seeded_or_a_fixed_start_is_not_taken_for_that(train, capsys, source):
    score = train(*SETTINGS, env=partial(Lottery, source))[1]["final_eval"]
    assert (score["std"] > 0) == bool(source)
    assert "ignores the seed" not in capsys.readouterr().err


class Chores(gym.Env):
    """From 1 to 9 chores, after which nothing is legal."""

    observation_space = action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = self.np_random.integers(1, 10)
        return 0, {"action_mask": [1, 1]}

    def step(self, action):
        self.left -= 1
        return 0, 1.0, self.left == 0, False, {"action_mask": [self.left > 0] * 2}


@pytest.mark.parametrize("vectorization", ["sync", "subprocess"])
def test_a_copy_that_waits_for_the_others_needs_no_legal_action(train, vectorization):
    score = train(*SETTINGS, f"env.vectorization={vectorization}", env=Chores)[1]["final_eval"]
    assert score["episodes"] == 10
    assert score["std"] > 0
