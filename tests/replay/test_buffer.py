import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from softq_torch.envs.collect.collector import Transition
from softq_torch.replay.buffer import SequenceBuffer
from tests.helpers import built_learner, toy

CPU = torch.device("cpu")


def counting_step(t, envs):
    now, never = 100 * t + np.arange(envs), np.zeros(envs, dtype=bool)
    return Transition({"obs": now}, now, -now, now, never, never, ~never, {"obs": now + 100})


@given(st.integers(2, 12), st.integers(1, 3), st.integers(1, 40), st.integers(1, 11))
def test_every_whole_sequence_is_sampled_and_none_crosses_the_write_head(rows, envs, steps, length):
    length = min(length, steps, rows - 1)
    buffer = SequenceBuffer({"obs": ((), "int64")}, rows, envs, seed=0)
    for t in range(steps):
        buffer.add(counting_step(t, envs))
    batch = buffer.sample(1000, length, CPU)
    observations = batch.observations["obs"].view(length + 1, -1)
    assert (observations.diff(dim=0) == 100).all()
    for field in batch.steps.actions, batch.steps.rewards, -batch.steps.behavior_log_prob:
        assert (field == observations[:-1]).all()
    starts = range(max(steps + 1 - rows, 0), steps - length + 1)
    assert set(observations[0].tolist()) == {100 * t + env for t in starts for env in range(envs)}


def test_recency_favours_new_sequences_and_no_env():
    buffer = SequenceBuffer({"obs": ((), "int64")}, 1000, 2, seed=0)
    for t in range(800):
        buffer.add(counting_step(t, 2))
    sampled = buffer.sample(20_000, 1, CPU, recency=2).steps.actions.numpy()
    assert (sampled // 100 >= 700).mean() == pytest.approx(0.5, abs=0.02)
    assert (sampled % 100).mean() == pytest.approx(0.5, abs=0.02)
    assert sampled.min() < 500


@pytest.mark.parametrize("end", ["terminated", "truncated"])
def test_an_episodes_final_observation_is_kept_and_its_filler_step_is_invalid(end):
    with built_learner(*toy("Counter", end=end), "env.time_limit=bootstraps") as (learner, parts):
        for _ in range(8):
            learner.advance()
        observations, steps = learner.buffer.read(0, 8)
        assert observations["obs"].reshape(9, 3)[:, 0].tolist() == [0, 1, 2, 3, 0, 1, 2, 3, 0]
        assert steps[end][:, 0].tolist() == [False, False, True, False] * 2
        assert steps["valid"][:, 0].tolist() == [True, True, True, False] * 2
        assert learner.steps == 6 * 3
        assert parts.collector.pop_episodes() == [(1 + 2 + 3, 3)] * 6


def test_frames_are_stored_once_and_stacked_as_the_env_stacks_them():
    overrides = *toy("Counter", length=5), "env.frame_stack=3", "learner.buffer_size=45"
    with built_learner(*overrides) as (learner, _):
        for _ in range(50):
            learner.advance()
            if len(learner.buffer) >= 2:
                stacks = learner.buffer.sample(200, 2, CPU).observations["obs"][..., 0]
                assert (stacks == (stacks[:, -1:] - torch.tensor([2, 1, 0])).clamp_min(0)).all()
        assert learner.buffer.state_dict()["arrays"]["obs"].shape == (15, 3, 1)
