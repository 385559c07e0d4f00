"""Wrappers that keep statistics change neither the return nor what the policy takes."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from softq_torch.envs.normalizers import notices
from softq_torch.envs.recipe import EnvRecipe
from tests.quiz import Glitching


class Gauge(Glitching):
    def __init__(self):
        pass

    def show(self):
        return np.float32([1000 + 100 * self.answer])

    def mark(self, action):
        return 50.0


def as_in_cleanrl(env):
    env = wrappers.NormalizeObservation(wrappers.RecordEpisodeStatistics(env))
    env = wrappers.TransformObservation(env, lambda o: o.clip(-10, 10), env.observation_space)
    env = wrappers.TransformReward(wrappers.NormalizeReward(env), lambda r: np.clip(r, -10, 10))
    return wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 1))


class Homemade(gym.Wrapper):
    mean, peak = 0.0, 1e-9

    def __init__(self, env):
        super().__init__(env)
        self.mean = np.zeros(1, np.float32)

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        self.mean += 0.01 * (observation - self.mean)
        self.peak = max(self.peak, abs(reward))
        observation -= self.mean
        return observation, reward / self.peak, *rest


class Noisy(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.std, self.rng = 0.1, np.random.default_rng()

    def observation(self, observation):
        return self.rng.normal(0, self.std, 1) + observation / 1000


def frozen(env):
    env = wrappers.NormalizeObservation(env)
    env.obs_rms.mean += 1000
    env.update_running_mean = False
    return env


def first_step(wrap):
    env = EnvRecipe("test", factory=lambda: wrap(Gauge())).make()
    env.reset(seed=0)
    observation, reward, *_ = env.step(0)
    return observation.item(), reward, " ".join(notices(env))


@pytest.mark.parametrize("wrap", [as_in_cleanrl, Homemade])
def test_normalisers_and_their_clips_are_skipped(wrap):
    observation, reward, said = first_step(wrap)
    assert (observation, reward) == first_step(lambda env: env)[:2]
    assert "skips" in said


@pytest.mark.parametrize("wrap", [Noisy, frozen, lambda env: Noisy(wrappers.ClipReward(env, 0, 1))])
def test_a_wrapper_that_does_not_depend_on_the_past_stays(wrap):
    observation, _, said = first_step(wrap)
    assert observation < 500
    assert not said


def test_one_that_cannot_be_skipped_is_named():
    def squashed(env):
        return wrappers.TransformObservation(wrappers.NormalizeObservation(env), np.tanh, None)

    observation, _, said = first_step(squashed)
    assert abs(observation) <= 1
    assert "NormalizeObservation keeps statistics" in said


@pytest.mark.parametrize("how", ["skip", "keep", "one object"])
def test_the_return_is_the_envs_own(train, how):
    env = as_in_cleanrl(Gauge()) if how == "one object" else lambda: as_in_cleanrl(Gauge())
    result = train(*["env.normalizers=keep"] * (how == "keep"), env=env)[1]
    assert result["final_eval"]["mean"] == 400
    assert any("are not saved" in warning for warning in result["warnings"]) == (how != "skip")
    if how == "one object":
        env.reset()
        assert env.step(0)[1] <= 10  # its owner has it back as it was
