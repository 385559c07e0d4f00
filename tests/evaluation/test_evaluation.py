"""Evaluation's episodes are different ones, whatever the env does with its seed."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from tests.helpers import plain_score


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
    assert plain_score(score) == pytest.approx(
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


class Days(gym.Env):
    """Each reset goes to the next day, whose number the last of ``length`` steps pays."""

    observation_space = action_space = gym.spaces.Discrete(2)

    def __init__(self, length, hidden=False):
        days = iter(range(1000))
        self.length, self.days = length, (lambda: next(days)) if hidden else days

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        day = self.days() if callable(self.days) else next(self.days)
        self.age, self.pay = 0, lambda: day
        return self.np_random.integers(2), {}

    def step(self, action):
        self.age += 1
        return 0, self.pay() * (self.age == self.length), self.age == self.length, False, {}


@pytest.mark.parametrize(
    ("length", "hidden", "vectorization"),
    [(3, True, "sync"), (30, False, "sync"), (30, True, "sync"), (30, False, "subprocess")],
)
def test_scenarios_in_turn_are_evaluated_on_different_ones(train, length, hidden, vectorization):
    env = partial(Days, length, hidden)
    score = train(*SETTINGS, f"env.vectorization={vectorization}", env=env)[1]["final_eval"]
    assert score["std"] == pytest.approx(np.arange(10).std(), rel=0.15)


def test_an_env_may_hold_what_cannot_be_looked_into(train):
    class Closed(dict):
        def values(self):
            raise OSError("the connection is closed")

    class Holder(Lottery):
        def __init__(self):
            super().__init__(None)
            self.held = Closed(), 10**5000

    assert train(*SETTINGS, env=Holder)[1]["final_eval"]["mean"] == 0.5


def backtest(length, draw=lambda env, seed: 0):
    class Backtest(gym.Env):
        observation_space = action_space = gym.spaces.Discrete(2)
        steps = 0

        def __init__(self, is_scoring=False):
            self.is_scoring = is_scoring

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.age, self.bonus = 0, draw(self, seed)
            return 0, {}

        def step(self, action):
            Backtest.steps += self.is_scoring
            self.age += 1
            return 0, 1.0 + self.bonus, self.age == length, False, {}

    return Backtest


AUTO = "eval.episodes=auto", "eval.max_episode_steps=9999", "eval.env_kwargs.is_scoring=true"


def test_one_episode_is_played_once_and_said_to_be_one(train):
    env, counts = backtest(200), []
    settings = *AUTO, "eval.every_steps=100", "log.every_steps=0"
    result = train(*settings, env=env, callback=lambda _: counts.append(env.steps))[1]
    assert counts[1] - counts[0] == 200
    assert plain_score(result["final_eval"]) == {"mean": 200, "std": 0, "episodes": 1}
    assert any("same episode" in warning for warning in result["warnings"])


@pytest.mark.parametrize(
    "draw", [lambda env, seed: env.np_random.random() < 0.1, lambda env, seed: seed % 10 == 0]
)
def test_a_rare_difference_is_not_taken_for_none(train, draw):
    result = train(*AUTO, env=backtest(200, draw))[1]
    assert result["final_eval"]["episodes"] == 20


def test_evaluation_keeps_to_its_share_unless_its_episodes_are_named(train):
    settings = *AUTO, "total_steps=25000", "env.num_envs=50", "learner.update_every_steps=9999"
    env = backtest(1000, lambda env, seed: env.np_random.random())
    result = train(*settings, "gamma=0.99", env=env)[1]  # a race has its own episodes
    assert env.steps <= 12_500
    assert result["final_eval"]["episodes"] >= 4
    assert train(*AUTO, "eval.episodes=7", env=env)[1]["final_eval"]["episodes"] == 7
