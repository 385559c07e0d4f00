import gymnasium as gym
import numpy as np
import pytest

import softq_torch
from tests.helpers import same_weights, stop_at


class Shift(gym.Env):
    """Each of three steps pays 1, and then time is up. ``shows`` is the observation by the step."""

    observation_space, action_space = gym.spaces.Box(0, 9, (1,)), gym.spaces.Discrete(2)

    def __init__(self, shows, cuts=0.0):
        self.shows, self.cuts = shows, cuts

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.step_count = 0
        return np.float32(self.shows[:1]), {}

    def step(self, action):
        self.step_count += 1
        is_cut = self.step_count == 3 or self.np_random.random() < self.cuts
        return np.float32([self.shows[self.step_count]]), 1.0, False, is_cut, {}


@pytest.mark.parametrize(
    ("shows", "limit", "value"),
    [("[3,2,1,0]", "auto", 1.75), ("[0,1,2,0]", "auto", 2), ("[0,1,2,0]", "ends", 1.75)],
)
def test_a_time_limit_ends_the_task_only_where_a_clock_shows_it(train, capsys, shows, limit, value):
    task = f"env.kwargs.shows={shows}", f"env.time_limit={limit}", "gamma=0.5", "total_steps=2000"
    task += (f"env.kwargs.cuts={0.3 * (limit == 'auto')}",)  # earlier cuts always bootstrap
    policy, _ = train(*task, "learner.update_every_steps=4", env=Shift)
    assert policy.q_values([int(shows[1])]).max() == pytest.approx(value, abs=0.05)
    assert ("counts the episode's steps" in capsys.readouterr().out) == (shows[1] == "3")


def test_what_was_no_clock_stays_none_after_resuming(train):
    task = "env.kwargs.shows=[0,5,6,7]", "log.every_steps=1"
    whole = train(*task, env=Shift)[1]
    part = train(*task, callback=stop_at(147), env=Shift)[1]
    softq_torch.fit(Shift, {"resume": part["run_dir"]})
    assert same_weights(whole["run_dir"], part["run_dir"])
