import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from softq_torch import UserError
from softq_torch.policies.policy import restore_agent
from tests.helpers import built_learner, checkpoint


class Board(gym.Env):
    action_space = spaces.Discrete(2)

    def __init__(self, space, low=0, high=3, late=None):
        self.observation_space, self.range, self.late, self.t = space, (low, high), late, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.step(0)[0], {}

    def step(self, action):
        self.t += 1
        board = self.np_random.integers(*self.range, self.observation_space.shape)
        if self.late and self.t > 50:
            board[0, 0] = self.late
        return board.astype(self.observation_space.dtype), 0.0, self.t % 9 == 0, False, {}


class Probe(torch.nn.Linear):
    def __init__(self, input_shape, num_outputs):
        super().__init__(int(np.prod(input_shape)), num_outputs)

    def forward(self, x):
        return super().forward(x.flatten(1))


def agent_for(train, space, *overrides, **settings):
    result = train(*overrides, "total_steps=90", env=lambda: Board(space, **settings))[1]
    return restore_agent(checkpoint(result["run_dir"])["policy"])


@pytest.mark.parametrize(
    ("space", "settings", "overrides", "shape"),
    [
        (spaces.Box(-1, 1, (3, 3), np.int8), {"low": -1, "high": 2}, [], (27,)),
        (spaces.Box(0, 2, (9, 8), np.int64), {}, [], (3, 9, 8)),
        (spaces.Box(0, 2, (9, 8), np.int64), {}, ["env.frame_stack=2"], (6, 9, 8)),
        (spaces.Box(0, 255, (4, 4), np.uint8), {}, [], (256,)),
        (spaces.Box(0, 2, (3, 3)), {}, ["network.read_as=categories"], (27,)),
        # No boards: a picture, planes of flags, amounts, a list, a choice, tiles, a user's network.
        (spaces.Box(0, 255, (9, 9), np.uint8), {"high": 200}, [], (1, 9, 9)),
        (spaces.Box(0, 1, (9, 9), np.uint8), {"high": 2}, [], (1, 9, 9)),
        (spaces.Box(0, 2, (3, 3)), {}, [], (9,)),
        (spaces.Box(0, 2, (5,), np.int64), {}, [], (5,)),
        (spaces.Box(0, 2, (3, 3), np.int64), {}, ["network.read_as=vector"], (9,)),
        (spaces.Box(0, 2, (3, 3), np.int64), {}, ["network=linear"], (9,)),
        (spaces.Box(0, 2, (9, 8), np.int64), {}, [f"network._target_={__name__}.Probe"], (1, 9, 8)),
    ],
)
def test_what_is_read_as_a_board(train, space, settings, overrides, shape):
    assert agent_for(train, space, *overrides, **settings).inputs.shape == shape


def test_codes_are_one_hot_and_an_unexpected_one_is_not_lost(train):
    agent = agent_for(train, spaces.Box(-1, 1, (2, 2), np.int64), low=-1, high=2)
    features = agent.inputs({"obs": torch.tensor([[[-1.0, 0], [1, 5]]])})
    assert features[0] == pytest.approx([1, 0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 1 + np.log(5)])


def test_a_value_beyond_a_byte_is_kept_if_the_space_allows_it_and_else_refused(train):
    result = train(env=lambda: Board(spaces.Box(0, 999, (3, 3), np.int64), late=300))[1]
    stored = checkpoint(result["run_dir"], checkpoint(result["run_dir"])["replay_file"])
    assert stored["replay"]["buffer"]["arrays"]["obs"].max() == 300
    with pytest.raises(UserError, match=r"300.0 in 'obs'(.|\n)*read_as=vector"):
        train(env=lambda: Board(spaces.Box(0, 99, (3, 3), np.int64), late=300))


def test_tiles_refuse_categories(train):
    with pytest.raises(UserError, match=r"Drop network\.read_as"):
        agent_for(train, spaces.Box(0, 2, (3, 3)), "network=linear", "network.read_as=categories")


def test_minigrid_needs_only_its_id_and_takes_a_byte_for_each_code():
    with built_learner("env.id=MiniGrid-DoorKey-5x5-v0") as (learner, parts):
        assert parts.agent.inputs.shape == (4 + 7 * 7 * (11 + 6 + 4),)
        assert [learner.buffer.flat(k).itemsize for k in ("obs.image", "obs.direction")] == [1, 1]
