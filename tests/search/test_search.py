"""Search from policies that have hardly been trained, so that all that is found is the search's."""

import json
import random
import threading

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from gymnasium import spaces
from gymnasium.utils import EzPickle
from hypothesis import given
from hypothesis import strategies as st

import softq_torch
from softq_torch import Search, UserError
from softq_torch.evaluate import EvaluateArguments, evaluate
from softq_torch.search.tree import halvings


class Lock(gym.Env, EzPickle):
    """Three dials must be set in turn to a code. A mask forbids the mark after the right one."""

    observation_space, action_space = spaces.MultiDiscrete([5] * 6), spaces.Discrete(4)

    def __init__(self):
        EzPickle.__init__(self)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.code, self.dials = self.np_random.integers(4, size=3).tolist(), []
        return self.look()

    def look(self):
        mask = np.arange(4) != (self.code[len(self.dials) % 3] + 1) % 4
        return np.int64([*self.code, *self.dials, 4, 4, 4][:6]), {"action_mask": mask}

    def step(self, action):
        assert self.look()[1]["action_mask"][action]
        self.dials.append(int(action))
        seen, info = self.look()
        return seen, float(self.dials == self.code), len(self.dials) == 3, False, info


class Guarded(Lock):
    def __init__(self):
        self.guard = threading.Lock()


class Saved(Guarded):
    def get_state(self):
        return self.code, self.dials[:]

    def set_state(self, state):
        self.code, self.dials = state


class Remote(Lock):
    worlds = {}  # noqa: RUF012
    dials = property(lambda self: self.worlds[0], lambda self, own: self.worlds.update({0: own}))


class Coin(gym.Env):
    """Calling a toss pays 1, and passing 0.7."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(3)

    def __init__(self, source="own"):
        self.source, self.other = source, random.Random(0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        source = {"own": self.np_random, "other": self.other, "global": np.random}[self.source]
        return 0, 0.7 if action == 2 else float(action == (source.random() < 0.5)), True, False, {}


class Aim(gym.Env):
    observation_space, action_space = spaces.Discrete(1), spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, -abs(float(action[0]) - 0.3), True, False, {}


gym.register("CodeLock-v0", Lock)


def mean_return(search, env, episodes):
    total = 0.0
    for seed in range(episodes):
        (seen, info), is_over = env.reset(seed=seed), False
        while not is_over:
            action = search.act(seen, env, info.get("action_mask"))
            seen, reward, is_over, _, info = env.step(action)
            total += reward
    return total / episodes


@pytest.fixture
def lock(train):
    return train(f"env.id={__name__}:CodeLock-v0", "total_steps=3")


@pytest.mark.parametrize("kind", [Lock, Saved])
def test_it_finds_what_the_policy_cannot_and_leaves_the_env_as_it_was(lock, kind):
    env = gym.wrappers.TimeLimit(kind(), 4)
    assert mean_return(Search(lock[0], 100), env, 5) == 1
    assert env._elapsed_steps == 3
    assert mean_return(Search(lock[0], 1), env, 5) < 1


def test_compare_and_the_command_take_it(lock, capsys):
    found = softq_torch.compare(Search(lock[0], 100), lock[0], episodes=8)
    assert (found["mean"], found["verdict"]) == (1, "better")
    capsys.readouterr()
    evaluate(EvaluateArguments(run=lock[1]["run_dir"], search=100, episodes=4))
    assert json.loads(capsys.readouterr().out)["mean"] == 1


@pytest.mark.parametrize("source", ["own", "other", "global"])
def test_it_never_sees_the_future_and_averages_over_chance(train, source):
    search, env = Search(train("total_steps=3", env=Coin)[0], 300), Coin(source)
    np.random.seed(0)
    assert mean_return(search, env, 5) == pytest.approx(0.7)
    assert np.random.random() == np.random.RandomState(0).random()
    assert env.other.random() == random.Random(0).random()


def test_continuous_actions_are_drawn_and_the_best_is_taken(train):
    policy, _ = train("total_steps=3", env=Aim)
    alone = mean_return(Search(policy, 1), Aim(), 1)
    assert mean_return(Search(policy, 30), Aim(), 10) > max(alone, -0.25)


@pytest.mark.parametrize(
    ("kind", "message"), [(Guarded, "cannot copy.*lock.*get_state"), (Remote, "moves the original")]
)
def test_an_env_that_cannot_be_copied_is_refused(lock, kind, message):
    with pytest.raises(UserError, match=message):
        mean_return(Search(lock[0]), kind(), 1)


@pytest.mark.parametrize(
    ("moves", "best"), [([0, 3, 1, 4], 2), ([0, 4, 1], 2), ([4, 0, 8, 1], 2), ([0, 1, 2, 4, 6], 3)]
)
def test_in_a_game_it_wins_or_blocks_from_either_seat(train, moves, best):
    game = pettingzoo.make("aec", "classic/tictactoe-v3")
    game.reset(seed=0)
    for move in moves:
        game.step(move)
    policy, _ = train("env.id=classic/tictactoe-v3", "total_steps=3", "eval.episodes=0")
    assert Search(policy, 200).act(game.last()[0], game) in {best, *[7] * (best == 3)}
    assert game.last()[0]["observation"].sum() == len(moves)


def test_a_game_with_hidden_information_is_refused(train):
    policy, _ = train("env.id=classic/rps-v2", "total_steps=3", "eval.episodes=0")
    game = pettingzoo.make("aec", "classic/rps-v2")
    game.reset(seed=0)
    with pytest.raises(UserError, match="hidden information"):
        Search(policy).act(game.last()[0], game)


@given(st.integers(1, 16), st.integers(1, 1000))
def test_halving_keeps_to_its_simulations(candidates, simulations):
    rounds = halvings(candidates, simulations)
    assert sum(count * visits for count, visits in rounds) <= simulations
    assert bool(rounds) == (min(candidates, simulations) > 1)
