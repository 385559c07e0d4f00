import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from softq_torch import UserError
from softq_torch.spaces.action_spaces import actions_of
from softq_torch.spaces.masks import allowed
from tests.quiz import Quiz

SHOWN = np.float32([1, 0, 0])


class Strict(Quiz):
    """The right answer is forbidden, so an agent that sees no mask soon raises."""

    def __init__(self, where="info", name="action_mask", form=np.array, after=0):
        self.where, self.name, self.form, self.after = where, name, form, after
        if where == "observation":
            both = {"quiz": Quiz.observation_space, name: spaces.MultiBinary(3)}
            self.observation_space = spaces.Dict(both)
        if where == "method":
            setattr(self, name, self.legal)

    def legal(self):
        return self.form(np.arange(3) != self.answer)

    def show(self):
        shown = super().show()
        return {"quiz": shown, self.name: self.legal()} if self.where == "observation" else shown

    def info(self):
        return {self.name: self.legal()} if self.where == "info" and self.age >= self.after else {}

    def mark(self, action):
        assert self.age < self.after or action != self.answer, "an illegal action"
        return 1.0


@pytest.mark.parametrize(
    ("arguments", "overrides", "said"),
    [
        ({"where": "method", "name": "action_masks", "form": list}, "", "action_masks()"),
        (
            {"where": "method", "name": "action_masks"},
            "env.vectorization=subprocess env.wrappers=[gymnasium.wrappers.FlattenObservation]",
            "action_masks()",
        ),
        ({"where": "method", "name": "moves"}, "env.action_mask=method.moves", "moves()"),
        ({"where": "observation", "name": "mask"}, "", "observation['mask']"),
        ({"where": "observation"}, "env.frame_stack=2", "observation['action_mask']"),
        ({"name": "mask", "form": np.float32}, "", "info['mask']"),
        ({"after": 3}, "", "info['action_mask']"),
        ({"after": 50, "name": "ok"}, "env.action_mask=info.ok", "info['ok']"),
    ],
)
def test_a_mask_is_found_and_obeyed(train, capsys, arguments, overrides, said):
    result = train(*overrides.split(), env=lambda: Strict(**arguments))[1]
    assert result["final_eval"]["mean"] == 8
    assert said in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "overrides", "message"),
    [
        ({"after": 50}, "", r"at step \d+.*env.action_mask=info.action_mask"),
        ({"form": lambda legal: legal[:2]}, "", "mask of 2 entries.*each of the 3 actions"),
        ({"form": lambda legal: np.where(legal, 0, -np.inf)}, "", "-inf in it"),
        ({}, "env.action_mask=method.moves", r"nothing in the env's moves\(\)"),
        ({}, "env.action_mask=moves", "obs.KEY, info.KEY or method.NAME"),
    ],
)
def test_a_mask_that_cannot_be_right_is_refused(train, arguments, overrides, message):
    with pytest.raises(UserError, match=message):
        train(*overrides.split(), env=lambda: Strict(**arguments))


def test_masks_can_be_turned_off(train):
    with pytest.raises(AssertionError, match="illegal"):
        train("env.action_mask=off", env=Strict)


def test_an_entry_called_mask_with_another_shape_is_only_observed(train, capsys):
    class Padded(Quiz):
        def info(self):
            return {"mask": np.ones(5)}

    train(env=Padded)
    assert "no masks" in capsys.readouterr().out


@pytest.mark.parametrize(
    "given",
    [
        [0, 1, 1, 0, 1],
        (np.int8([0, 1]), np.int8([1, 0, 1])),
        [[False, True], [True, False, True]],
        [0.0, 0.0, 0.0, 1.0, 0.0, 1.0],
        np.array([[0, 0, 0], [1, 0, 1]]),
    ],
)
def test_every_form_of_a_mask_allows_the_same_combinations(given):
    actions = actions_of(spaces.MultiDiscrete([2, 3]), None, "")
    assert actions.table[allowed(given, actions)].tolist() == [[1, 0], [1, 2]]


def test_two_dimensions_of_two_are_told_apart_by_form_and_source():
    actions = actions_of(spaces.MultiDiscrete([2, 2]), None, "")
    assert allowed([1, 0, 0, 1], actions).tolist() == [1, 0, 0, 1]
    assert allowed([1, 0, 0, 1], actions, by_dimension=True).tolist() == [0, 1, 0, 0]
    assert allowed(([1, 0], [0, 1]), actions).tolist() == [0, 1, 0, 0]


def test_a_policy_that_had_masks_warns_once_when_it_gets_none(train):
    policy, _ = train(env=Strict)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert policy.act(SHOWN, mask=[0, 0, 1]) == 2
        assert not caught
        policy.act(SHOWN)
        policy.act(SHOWN)
    assert ["trained with action masks" in str(each.message) for each in caught] == [True]
    assert caught[0].filename == __file__


def test_a_policy_takes_what_gymnasiums_frame_stack_gives(train):
    policy, _ = train("env.frame_stack=2", env=lambda: Strict("observation"))
    env = gym.wrappers.FrameStackObservation(Strict("observation", form=np.int8), 2)
    observation, _ = env.reset(seed=0)
    for _ in range(8):
        observation, reward, *_ = env.step(policy.act(observation))
        assert reward == 1
