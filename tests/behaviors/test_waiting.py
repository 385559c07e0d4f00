import gymnasium as gym
import numpy as np
import pytest

import softq_torch
from tests.helpers import same_weights, stop_at

# The policy all but never takes action 1, so its share is half of ε.
FALLING = "prior=fixed", "prior.probs=[1,1e-9]", "tau=100", "total_steps=1200", "eval.episodes=0"
FALLING += "behavior.epsilon_start=1", "behavior.epsilon_end=0", "behavior.decay_fraction=0.1"
WAITING = *FALLING, "behavior.max_hold=1", "behavior.spread=0"


class Plain(gym.Env):
    """Each step pays ``reward``. At its 150th, an env pays ``prize`` more, or its episode ends."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, actions, reward, prize=0, ends=False):
        self.actions, self.reward, self.prize, self.ends = actions, reward, prize, ends
        self.steps = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.age = 0
        return 0, {}

    def step(self, action):
        self.actions.append(action)
        self.steps, self.age = self.steps + 1, self.age + 1
        now = self.steps == 150
        return 0, self.reward + self.prize * now, self.ends and now, self.age == 20, {}


@pytest.mark.parametrize("learner", ["learner=replay", "learner=online"])
@pytest.mark.parametrize(
    ("outcomes", "last_share"),
    [
        ({"reward": -1}, 0.5),
        ({"reward": 0, "ends": True}, 0.5),
        ({"reward": 0, "prize": 1}, 0),
        ({"reward": -1, "ends": True}, 0),
    ],
)
def test_epsilon_stays_at_its_start_until_two_returns_differ(train, learner, outcomes, last_share):
    actions = []
    train(learner, *WAITING, env=lambda: Plain(actions, **outcomes))
    assert np.mean(actions[-1000:-800]) == pytest.approx(0.5, abs=0.12)
    assert np.mean(actions[-200:]) == pytest.approx(last_share, abs=0.12)


def test_epsilon_greedy_keeps_to_its_clock(train):
    actions = []
    settings = "behavior=epsilon_greedy", *FALLING
    train(*settings, env=lambda: Plain(actions, reward=-1))
    assert not any(actions[-1000:])


def test_a_run_that_is_waiting_resumes_exactly(train):
    settings = "env.id=MountainCar-v0", "total_steps=600", "log.every_steps=100"
    whole, part = train(*settings)[1], train(*settings, callback=stop_at(400))[1]
    softq_torch.fit(None, {"resume": part["run_dir"]})
    assert same_weights(whole["run_dir"], part["run_dir"])
