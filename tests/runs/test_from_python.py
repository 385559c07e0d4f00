"""What a callback can reach, and what ``fit`` leaves alone."""

import logging
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch

import softq_torch
from softq_torch import UserError
from tests.helpers import same_weights
from tests.quiz import Quiz
from tests.simulators import Flaky


class Lessons(Flaky):
    opponent, gains = None, ()

    def promote(self, by):
        self.level += by
        return self.level

    def opponents_values(self):
        return self.opponent.q_values([1, 0, 0]).tolist()


@pytest.mark.parametrize("vectorization", ["sync", "subprocess"])
def test_what_a_callback_set_survives_restarts_and_a_resume(train, vectorization):
    def env():
        return gym.wrappers.TimeLimit(Lessons(one_in=3), 99)

    seen = {}

    def first(scalars, run):
        seen["values"] = run.policy.q_values([1, 0, 0]).tolist()
        run.set_attr("opponent", run.policy)
        run.set_attr("gains", (np.ones(2), {1: "a"}))
        assert run.call("promote", 2) == [2] * 3
        assert run.call("promote", by=3) == [5] * 3
        return False

    def later(scalars, run):
        assert run.get_attr("level") == [5] * 3
        assert run.call("opponents_values") == [seen["values"]] * 3
        assert run.policy.q_values([1, 0, 0]).tolist() != seen["values"]
        gains = run.get_attr("gains")[0]
        assert (type(gains), type(gains[0]), gains[1]) == (tuple, np.ndarray, {1: "a"})
        seen.setdefault("restarts", []).append(scalars["env/restarts"])

    settings = f"env.vectorization={vectorization}", "env.restarts=99", "log.every_steps=100"
    run_dir = train(*settings, "eval.episodes=0", env=env, callback=first)[1]["run_dir"]
    softq_torch.fit(env, {"resume": run_dir}, later)
    assert seen["restarts"][-1] > seen["restarts"][0]


def test_what_cannot_be_saved_or_found_is_said(train, capsys):
    def callback(scalars, run):
        run.set_attr("levle", lambda: 1)
        with pytest.raises(UserError, match="no attribute 'depth'"):
            run.get_attr("depth")
        return False

    run_dir = train("log.every_steps=100", env=Quiz, callback=callback)[1]["run_dir"]
    assert "no attribute 'levle'" in capsys.readouterr().err
    assert "could not be saved" in softq_torch.fit(Quiz, {"resume": run_dir})[1]["warnings"][0]


def test_a_callbacks_own_second_parameter_stays_its_own(train):
    seen = []
    train(callback=lambda scalars, run=seen: run.append(scalars))
    assert seen


class Model(Quiz):
    """All that it gives has gradients."""

    gain = torch.ones(3, requires_grad=True)
    observation_space = gym.spaces.Dict(cue=Quiz.observation_space)

    def show(self):
        return {"cue": torch.from_numpy(super().show()) * self.gain}

    def mark(self, action):
        return super().mark(action) * self.gain[0]

    def info(self):
        return {"action_mask": self.gain * 1, "cost": self.gain.sum()}


def test_tensors_with_gradients_are_taken(train):
    logged = {}
    policy = train("log.info=[cost]", env=Model, callback=logged.update)[0]
    assert logged["info/cost"] == 3
    assert policy.act({"cue": Model.gain * 1}, mask=Model.gain * torch.tensor([0, 1, 0])) == 1


def process_state():
    logger = logging.getLogger("softq_torch")
    streams = random.getstate(), str(np.random.get_state()), torch.get_rng_state().tolist()
    modes = torch.is_grad_enabled(), torch.get_default_dtype(), torch.get_num_threads()
    return streams, modes, list(logger.handlers), logger.level, logger.propagate


def test_the_callers_modes_change_nothing_and_stay(train):
    plain = train()[1]["run_dir"]
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.autocast("cpu"), np.errstate(all="raise"):
            before = process_state()
            assert same_weights(plain, train()[1]["run_dir"])
            assert process_state() == before
    finally:
        torch.set_default_dtype(torch.float32)


def test_runs_in_threads_give_what_they_give_alone(train):
    class Dice(Quiz):
        def mark(self, action):
            return np.random.random()

    def run(seed, callback=None):
        return train(f"seed={seed}", "log.every_steps=50", env=Dice, callback=callback)[1][
            "run_dir"
        ]

    before, barrier = process_state(), threading.Barrier(2, timeout=60)
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(partial(run, callback=lambda _: barrier.wait() >= 0), (1, 2)))
    assert process_state() == before
    assert same_weights(together[0], run(1))
    assert same_weights(together[1], run(2))


def test_a_slow_env_is_pointed_out_once(train, capsys):
    class Slow(Quiz):
        def mark(self, action):
            time.sleep(0.02)
            return 0.0

    train("total_steps=75", "log.every_steps=9", "eval.episodes=0", "env.num_envs=1", env=Slow)
    assert capsys.readouterr().err.count("env.vectorization=subprocess") == 1


@pytest.mark.parametrize("in_place", [False, True])
def test_an_action_space_that_changes_is_refused(train, in_place):
    class Grows(Quiz):
        def __init__(self):
            self.action_space = gym.spaces.Discrete(3)

        def mark(self, action):
            if self.age == 50 and in_place:
                self.action_space.n += 1
            elif self.age <= 50:  # an equal one is no change
                self.action_space = gym.spaces.Discrete(3 + (self.age == 50))
            return 0.0

    with pytest.raises(UserError, match=r"action_space Discrete\(4\).*action_mask"):
        train(env=Grows)
