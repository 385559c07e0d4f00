import gymnasium as gym
import numpy as np
import pytest

from softq_torch import UserError
from softq_torch.support.components import construct
from softq_torch.support.naming import name_of


class Picture(gym.Env):
    observation_space = gym.spaces.Box(0, 255, (8, 8, 3), np.uint8)
    action_space = gym.spaces.Discrete(2)


class Rows(gym.Wrapper):
    def __init__(self, env, rows: tuple[int, ...]):
        super().__init__(env)
        self.picked = np.eye(3)[rows]


class Mixed(gym.Wrapper):
    def __init__(self, env, size: tuple[int, int], names):
        super().__init__(env)
        self.shape, self.names = size + (3,), names + ["last"]  # noqa: RUF005


class Bare(gym.Wrapper):
    def __init__(self, env, cells):
        super().__init__(env)
        self.cells = set(cells)


def wrapped(wrapper, **arguments):
    spec = {"_target_": name_of(wrapper, "env.wrappers"), **arguments}
    return construct(spec, gym.Wrapper, "env.wrappers", Picture())


def test_a_wrapper_that_needs_tuples_gets_them():
    resized = wrapped(gym.wrappers.ResizeObservation, shape=[4, 6])
    assert resized.observation_space.shape == (4, 6, 3)
    assert wrapped(Bare, cells=[[1, 2]]).cells == {(1, 2)}
    mixed = wrapped(Mixed, size=[1, 2], names=["first"])
    assert (mixed.shape, mixed.names) == ((1, 2, 3), ["first", "last"])


def test_a_wrapper_that_takes_a_list_keeps_it_whatever_its_annotation():
    assert wrapped(Rows, rows=[0, 2]).picked.tolist() == [[1, 0, 0], [0, 0, 1]]


def test_gymnasiums_refusal_is_explained_and_a_users_fault_keeps_its_traceback():
    with pytest.raises(UserError, match="ResizeObservation cannot be built"):
        wrapped(gym.wrappers.ResizeObservation, shape=[4, 4, 4])
    with pytest.raises(TypeError, match="not iterable"):
        wrapped(Bare, cells=5)
