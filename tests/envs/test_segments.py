"""Copies that step at their own pace."""

import time

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import softq_torch
from softq_torch import UserError
from softq_torch.behaviors.persistent import Persistent
from tests.helpers import built_learner, checkpoint, stop_at
from tests.quiz import BEST, Quiz

ASYNCHRONOUS = "env.vectorization=subprocess", "env.asynchronous=true"
LENGTH, SEGMENT = 40, 16


class Clock(gym.Env):
    """Shows its number, its episode and the time. Odd times forbid action 0. Copy 0 is slow."""

    observation_space = spaces.Box(0, np.inf, (3,), np.float32)
    action_space = spaces.Discrete(3)

    def __init__(self, number, fails_at=None):
        self.number, self.fails_at = number, fails_at

    def reset(self, *, seed=None, options=None):
        self.episode, self.time = seed % 10_000, 0
        return self.show()

    def step(self, action):
        assert action or self.time % 2 == 0
        if self.episode > 100 and self.time == self.fails_at and self.number == 1:
            raise OSError
        time.sleep(0.01 * (self.number == 0 and self.time % 7 == 3))
        reward, self.time = 10.0 * self.time + action, self.time + 1
        observation, info = self.show()
        return observation, reward, self.time == LENGTH, False, info

    def show(self):
        mask = np.array([self.time % 2 == 0, True, True])
        return np.float32([self.number, self.episode, self.time]), {"action_mask": mask}


gym.register("SegmentsClock-v0", Clock)
CLOCK = "env.id=SegmentsClock-v0", "env.index_kwarg=number", "env.frame_stack=3"


def times_of_cuts(buffer):
    """Check each real step of a replay of clocks, and return the times at which they are cut."""
    observations, steps = buffer.read(0, buffer.head)
    stacks = observations["obs"].reshape(buffer.head + 1, -1, 3, 3)
    valid, now = steps["valid"], stacks[:-1, :, -1]
    for stack, ahead in (stacks[:-1][valid], 0), (stacks[1:][valid], 1):
        assert (stack[:, :, :2] == now[valid][:, None, :2]).all()
        assert (stack[:, :, 2] == (now[valid][:, 2:] + ahead + [-2, -1, 0]).clip(0)).all()
    assert (steps["rewards"] == 10 * now[..., 2] + steps["actions"])[valid].all()
    assert (steps["terminated"] == (now[..., 2] == LENGTH - 1))[valid].all()
    assert len(np.unique(now[valid], axis=0)) == valid.sum()
    ended = steps["terminated"] | steps["truncated"]
    assert (ended[:-1] == ~valid[1:])[valid[:-1]].all()
    return set(now[..., 2][valid & steps["truncated"]] + 1)


@pytest.mark.parametrize("fails_at", [None, 21])
def test_the_replay_holds_true_steps_whose_cuts_do_not_depend_on_delays(fails_at):
    failing = ["env.restarts=50", f"env.kwargs.fails_at={fails_at}"] * bool(fails_at)
    with built_learner(*ASYNCHRONOUS, *CLOCK, *failing, "target=retrace") as (learner, parts):
        while learner.steps < 300 or (fails_at and parts.collector.envs.faults.restarts < 3):
            learner.advance()
        for _ in range(3 * SEGMENT * bool(fails_at)):
            learner.advance()
        assert times_of_cuts(learner.buffer) == {SEGMENT, 2 * SEGMENT, fails_at} - {None}
        assert learner.buffer.flat("valid").sum() == learner.steps
        assert np.isfinite(learner.metrics()["loss/loss"])
        assert {length for _, length in parts.collector.pop_episodes()} == {LENGTH}
        assert parts.agent.scale.reward_constant  # the episodes are known to be of one length


def test_a_copy_that_never_answers_does_not_hold_up_the_run(train):
    class Stuck(Quiz):
        def __init__(self, number):
            self.number = number

        def mark(self, action):
            time.sleep(1000 * (self.number == 1 and self.age == 3))
            return super().mark(action)

    result = train(*ASYNCHRONOUS, "env.index_kwarg=number", "eval.episodes=0", env=Stuck)[1]
    assert result["status"] == "finished"


def test_the_online_learner_acts_on_where_the_copies_are(train):
    class Cues(Quiz):
        observation_space = spaces.Discrete(3)

        def show(self):
            return self.answer

    logged = {}
    settings = "learner=online", "network=table", "behavior=boltzmann", "tau=0.1", "gamma=0"
    steps = "total_steps=600", "log.every_steps=200"
    policy = train(*ASYNCHRONOUS, *settings, *steps, env=Cues, callback=logged.update)[0]
    assert logged["train/episode_return"] > BEST - 1
    assert [policy.act(cue) for cue in range(3)] == [0, 1, 2]


def test_a_resume_may_turn_it_on_and_off(train):
    settings = *CLOCK, "env.vectorization=subprocess", "eval.episodes=0", "log.every_steps=50"
    folder = train(*settings, "total_steps=400", callback=stop_at(100))[1]["run_dir"]
    logged = []

    def note(scalars):
        logged.append(scalars.get("train/episode_length", LENGTH))
        return scalars["step"] < stop

    for stop, is_on in (200, True), (250, True), (1000, False):  # noqa: B007
        result = softq_torch.fit(None, {"resume": folder, "env.asynchronous": is_on}, note)[1]
    assert result["status"] == "finished"
    assert set(logged) == {LENGTH}
    with built_learner(*CLOCK, "total_steps=1000") as (learner, _):
        stored = checkpoint(folder, checkpoint(folder)["replay_file"])["replay"]["buffer"]
        learner.buffer.load_state_dict(stored)
        assert times_of_cuts(learner.buffer)


def test_a_hold_does_not_go_on_while_its_copy_is_busy():
    behavior = Persistent(0, 2, 1.0, 1.0, 1.0, exponent=0, max_hold=1000, spread=0)
    for busy in [False, False], *[[True, False]] * 3:
        behavior.select(np.zeros((2, 5)), np.zeros(2, bool), 0.0)
        behavior.take_back(np.array(busy))
    assert behavior.state_dict()["held_for"].tolist() == [1, 4]


@pytest.mark.parametrize("setting", ["network.memory=true", "behavior=directed"])
def test_what_needs_the_copies_in_step_is_refused(train, setting):
    with pytest.raises(UserError, match=r"env\.asynchronous=false"):
        train(*ASYNCHRONOUS, setting)
