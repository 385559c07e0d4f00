"""Envs that break Gymnasium's rules work, or get one line."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import softq_torch
from softq_torch import UserError
from tests import toys
from tests.helpers import built_learner, checkpoint, toy
from tests.quiz import Quiz


def spoiled(space=Quiz.observation_space, usual=(0, 0, 1), **late):
    """An env whose step gives the ``late`` values at its 50th step."""

    class Spoiled(Quiz):
        observation_space = space

        def show(self):
            return usual

        def step(self, action):
            names = "observation", "reward", "terminated", "truncated", "info"
            result = dict(zip(names, super().step(action), strict=True))
            return tuple((result | late if self.age == 50 else result).values())

    return Spoiled


# In a subprocess, copy 0 is the one that was inspected, for two episodes.
@pytest.mark.parametrize(("vectorization", "step"), [("sync", 150), ("subprocess", 102)])
@pytest.mark.parametrize(
    ("env", "message"),
    [
        (spoiled(observation=[0, 1]), r"shape \(2,\), where its space has \(3,\)"),
        (spoiled(observation=[0, [1, 1], 0]), "no array"),
        (spoiled(observation=None), r"shape \(\)"),
        (spoiled(spaces.Dict(a=spaces.Discrete(2)), {"a": 0}, observation={}), "no 'obs.a'"),
        (spoiled(spaces.MultiDiscrete([3] * 3), observation=[0, -1, 0]), "-1 in 'obs'.* 0 to 2"),
        (spoiled(spaces.Discrete(3), 0, observation=1.5), "1.5 in 'obs'"),
        (spoiled(spaces.Box(0, 255, (3,), np.uint8), observation=[0, 0.5, 0]), "0.5 .* uint8"),
        (spoiled(spaces.Box(0, 255, (3,), np.uint8), observation=[0, 300, 0]), "300 .* uint8"),
        (spoiled(reward=[1.0, 2.0]), r"reward \[1.0, 2.0\]"),
        (spoiled(reward=None), "reward None"),
        (spoiled(terminated=[True, False]), "as terminated or truncated"),
    ],
)
def test_a_bad_value_is_named_with_its_step_and_the_checkpoint_stays(
    train, tmp_path, env, message, vectorization, step
):
    settings = "checkpoint.every_steps=90", f"hydra.run.dir={tmp_path}"
    with pytest.raises(
        UserError, match=rf"^Env 0 of <factory> gave .*{message}.*, at step {step}\. .+$"
    ):
        train(*settings, f"env.vectorization={vectorization}", env=env)
    assert checkpoint(tmp_path)["steps"] == 90


def test_fractions_in_a_space_of_bytes_are_kept(train):
    policy, result = train(env=spoiled(spaces.Box(0, 255, (3,), np.uint8), [0.25, 0.5, 0]))
    replay = checkpoint(result["run_dir"], checkpoint(result["run_dir"])["replay_file"])["replay"]
    assert replay["buffer"]["arrays"]["obs"][0, 0].tolist() == [0.25, 0.5, 0]
    assert not np.array_equal(policy.q_values([0.25, 0.5, 0]), policy.q_values([0, 0, 0]))


class NoSeed(Quiz):
    def reset(self):
        return super().reset()[0]


class NoInfo(Quiz):
    def reset(self, **arguments):
        return super().reset(**arguments)[0]


class FourResults(Quiz):
    def step(self, action):
        return super().step(action)[:4]


@pytest.mark.parametrize("wrapped", [[], ["env.max_episode_steps=5"]])
@pytest.mark.parametrize("env", [NoSeed, NoInfo, FourResults])
def test_the_old_gym_api_is_named(train, env, wrapped):
    with pytest.raises(UserError, match=r"Gymnasium needs reset\(self"):
        train(*wrapped, env=env)


def test_an_unpacking_bug_of_the_envs_own_keeps_its_traceback(train):
    class Buggy(Quiz):
        def mark(self, action):
            _, _ = [action]

    with pytest.raises(ValueError, match="unpack") as caught:
        train(env=Buggy)
    assert not isinstance(caught.value, UserError)


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (gym.make_vec("CartPole-v1", 2), "is a vector env"),
        (lambda: gym.make_vec("CartPole-v1", 2), "is a vector env"),
        (lambda: Quiz, r"lambda: Quiz\(\)"),
        (lambda: None, "NoneType"),
        (toys.Faulty, "missing a required argument: 'fault'"),
    ],
)
def test_what_is_no_single_env_is_refused(env, message, tmp_path):
    with pytest.raises(UserError, match=message):
        softq_torch.fit(env, {"hydra.run.dir": tmp_path})


def test_a_class_that_does_not_inherit_from_env_trains(train):
    class Bare:
        observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

        def reset(self, seed=None, options=None):
            return 0, {}

        def step(self, action):
            assert action == 1
            return 0, 3.0, True, False, {}

        def action_masks(self):
            return [False, True]

    assert train(env=Bare)[1]["final_eval"]["mean"] == 3


@pytest.mark.parametrize("name", ["discrete", "multi_discrete", "multi_binary", "nested"])
def test_frames_of_any_space_are_stacked_alike_in_acting_and_in_the_replay(name):
    with built_learner(*toy("Spaces", observations=name), "env.frame_stack=3") as (learner, parts):
        seen = [parts.collector.observations]
        for _ in range(30):
            learner.advance()
            seen.append(parts.collector.observations)
        for key, stored in learner.buffer.read(0, 30)[0].items():
            assert stored.shape[1] == 3
            assert np.array_equal(stored, np.concatenate([each[key] for each in seen]))


def test_stacked_frames_are_copies_of_an_array_that_the_env_reuses():
    with built_learner(*toy("Counter", reuse="true"), "env.frame_stack=3") as (learner, parts):
        learner.advance()
        learner.advance()
        assert parts.collector.observations["obs"][0].ravel().tolist() == [0, 1, 2]
