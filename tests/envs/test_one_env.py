"""An env that is already made, or that can exist only once."""

import itertools

import gymnasium as gym
import pytest

import softq_torch
from softq_torch import UserError
from tests.helpers import same_weights, stop_at
from tests.quiz import BEST, Quiz


class Watched(Quiz):
    def __init__(self):
        self.abandoned, self.closed, self.asked = [], False, BEST

    def reset(self, **arguments):
        if 0 < self.asked < BEST:
            self.abandoned.append(self.age)
        return super().reset(**arguments)

    def close(self):
        self.closed = True


@pytest.mark.parametrize("learner", ["learner=replay", "learner=online"])
@pytest.mark.parametrize("given", [lambda env: env, lambda env: lambda: gym.Wrapper(env)])
def test_one_object_is_stepped_alone_and_evaluated_between_episodes(train, given, learner):
    env, settings = Watched(), (learner, "total_steps=320")
    result = train(*settings, "eval.every_steps=100", env=given(env))[1]
    assert [entry["step"] for entry in result["evals"]] == [104, 200, 304, 320]
    assert (env.abandoned, env.closed) == ([], False)
    assert same_weights(
        result["run_dir"], train(*settings, "env.num_envs=1", env=Quiz)[1]["run_dir"]
    )


def test_a_run_on_one_object_resumes(train):
    first = train("log.every_steps=50", env=Quiz(), callback=stop_at(100))[1]["run_dir"]
    softq_torch.fit(Quiz(), {"resume": first})
    assert same_weights(first, train(env=Quiz())[1]["run_dir"])


def test_a_factory_that_repeats_itself_later_is_refused(train):
    pool = itertools.cycle([Quiz(), Quiz()])
    with pytest.raises(UserError, match="already in use"):
        train(env=lambda: next(pool))


def test_a_simulator_that_can_exist_once_is_made_once(train):
    events = []

    class Licensed(Quiz):
        def __init__(self):
            if events.count("made") > events.count("closed"):
                raise OSError("no licence left")
            events.append("made")

        def close(self):
            events.append("closed")

    result = train("env.num_envs=1", "eval.episodes=0", env=Licensed)[1]
    assert (events, result["status"], result["final_eval"]) == (
        ["made", "closed"],
        "finished",
        None,
    )
    with pytest.raises(OSError, match="licence") as caught:
        train(env=Licensed)
    assert "env.num_envs=1 eval.episodes=0" in caught.value.__notes__[0]
