"""Relabelled batches against the env's own rules, and a task that chance does not solve."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

import softq_torch
from softq_torch import UserError
from tests.helpers import built_learner, same_weights, stop_at

NAMES = "observation", "achieved_goal", "desired_goal"


class Walk(gym.Env):
    """A place on a line must be reached, and 0 is a cliff. The episode's number is observed."""

    observation_space = spaces.Dict({name: spaces.Box(-1e9, 1e9, (1,)) for name in NAMES})
    action_space = spaces.Discrete(2)

    def __init__(self, gain=1.0):
        self.gain = gain

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.goal, self.time = 2, self.np_random.choice([1, 3, 4]), 0
        self.number = self.np_random.integers(10**6)
        return self.look(), {}

    def look(self):
        values = self.number * 10 + self.time, self.place, self.goal
        return {name: np.float32([value]) for name, value in zip(NAMES, values, strict=True)}

    def compute_reward(self, achieved, desired, info):
        return -1.0 * (achieved != desired).any(-1)

    def compute_terminated(self, achieved, desired, info):
        return bool(np.array_equal(achieved, desired))  # it takes no batch

    def step(self, action):
        self.place, self.time = self.place + 2 * int(action) - 1, self.time + 1
        reward = -self.gain * (self.place != self.goal)
        return self.look(), reward, self.place in (0, self.goal), self.time == 6, {}


class Bits(gym.Env):
    observation_space = spaces.Dict({name: spaces.Box(0, 1, (8,)) for name in NAMES})
    action_space = spaces.Discrete(8)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        (self.bits, self.goal), self.time = self.np_random.integers(2, size=(2, 8)), 0
        return self.look(), {}

    def look(self):
        return dict(zip(NAMES, np.float32([self.bits, self.bits, self.goal]), strict=True))

    def compute_reward(self, achieved, desired, info):
        return -1.0 * (achieved != desired).any(-1)

    def compute_terminated(self, achieved, desired, info):
        return (achieved == desired).all(-1)

    def step(self, action):
        self.bits[action], self.time = 1 - self.bits[action], self.time + 1
        is_there = bool((self.bits == self.goal).all())
        return self.look(), is_there - 1.0, is_there, self.time == 8, {"is_success": is_there}


gym.register("Walk-v0", Walk)
WALK = f"env.id={__name__}:Walk-v0"


def test_a_relabelled_step_is_one_that_the_env_could_have_given_for_a_goal_reached_later():
    keys = (
        "experiment=goals",
        "learner.hindsight=1",
        "learner.buffer_size=150",
        "learner.batch_size=99",
    )
    with built_learner(WALK, *keys) as (learner, _):
        while learner.steps < 300:  # the ring wraps
            learner.advance()
        batch = learner.buffer.sample(99, 4, torch.device("cpu"))
        new = learner._transforms[0](batch, learner.buffer)
        stamps, places = (learner.buffer.flat(f"obs.{name}")[:, 0] for name in NAMES[:2])
    stamp, place, goal = (new.observations[f"obs.{name}"].view(5, -1).numpy() for name in NAMES)
    valid, steps = new.valid.numpy(), new.steps
    for t, b in np.argwhere(valid):
        assert goal[t, b] == goal[t + 1, b]
        first = min(own for own in stamp[:, b] if own // 10 == stamp[t, b] // 10)
        assert goal[t, b] in places[(stamps // 10 == first // 10) & (stamps > first)]
        is_there = place[t + 1, b] == goal[t, b]
        assert steps.rewards[t, b] == is_there - 1.0
        assert steps.terminated[t, b] == (is_there or place[t + 1, b] == 0)
    was_ended = (batch.steps.terminated | batch.steps.truncated).numpy()
    assert (steps.terminated | steps.truncated).numpy()[was_ended].all()
    assert (batch.steps.terminated & ~steps.terminated).any()
    assert (steps.terminated.numpy() & ~was_ended).any()


def test_goals_that_chance_seldom_reaches_are_learned_by_the_automatic_preset(train):
    keys = (
        "total_steps=8000",
        "learner.update_every_steps=8",
        "learner.lr=0.004",
        "env.num_envs=16",
        "learner.batch_size=64",
        "eval.episodes=20",
    )
    _, result = train(*keys, "gamma=0.8", "eval.every_steps=0", "network.read_as=vector", env=Bits)
    assert result["plan"][0]["value"].startswith("goals, as")
    assert result["final_eval"]["success_rate"] >= 0.9


def test_it_resumes_exactly(train):
    whole = train(WALK, "log.every_steps=50")[1]
    stopped = train(WALK, "log.every_steps=50", callback=stop_at(150))[1]
    resumed = softq_torch.fit(None, [f"resume={stopped['run_dir']}"])[1]
    assert same_weights(whole["run_dir"], resumed["run_dir"])


def test_it_stops_if_the_steps_have_other_rewards_and_is_refused_with_no_goals(train):
    assert not any("hindsight" in own for own in train(WALK)[1]["warnings"])
    _, result = train(WALK, "env.kwargs.gain=5")
    assert any("no hindsight replay" in own for own in result["warnings"])
    with pytest.raises(UserError, match="needs a Dict observation with achieved_goal"):
        train("experiment=goals")
