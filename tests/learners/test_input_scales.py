"""Offsets, glitches and drift in the inputs must not hide what matters."""

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch

import softq_torch
from softq_torch.exporting.onnx import export_onnx
from softq_torch.learners.scales import InputScales, means_and_deviations
from tests.helpers import built_learner
from tests.quiz import BEST, Glitching, Quiz

NORMAL = np.random.default_rng(0).normal(5, 2, 4000)


@pytest.mark.parametrize(("wild", "share"), [(0, 0), (65_536, 0.005), (-9999, 0.1), (1e30, 0.001)])
def test_a_glitch_has_little_say(wild, share):
    is_wild = np.random.default_rng(1).random(len(NORMAL)) < share
    [mean], [deviation] = means_and_deviations(np.where(is_wild, wild, NORMAL)[None])
    assert (mean, deviation) == pytest.approx((5, 2), abs=0.1 + 17 * share)


def test_a_rare_flag_is_no_glitch():
    flags = (np.arange(1000) % 200 == 0).astype(float)
    assert np.ravel(means_and_deviations(flags[None])) == pytest.approx([flags.mean(), flags.std()])


@pytest.mark.parametrize(
    ("env", "overrides", "at_least"),
    [
        ("Glitching", "env.kwargs.reading=-9999", BEST - 0.3),
        ("Waking", "env.kwargs.after=400 eval.env_kwargs.after=0", BEST),
        ("Ledger", "", BEST),
    ],
)
def test_the_default_learns_a_messy_quiz(tmp_path, env, overrides, at_least):
    settings = f"total_steps=16000 eval.every_steps=2000 eval.stop_at_return={at_least} {overrides}"
    arguments = [*settings.split(), f"hydra.run.dir={tmp_path}"]
    result = softq_torch.fit(f"tests.quiz:{env}Quiz-v0", arguments)[1]
    assert result["final_eval"]["mean"] >= at_least


class Clock(Glitching):
    """The answer is the last digit of a timestamp."""

    def __init__(self, dtype):
        self.observation_space = gym.spaces.Box(0, 2**40, (1,), dtype)

    def show(self):
        return np.array([1_700_000_000 + self.answer], self.observation_space.dtype)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("dtype", "exports"), [(np.float64, True), (np.int64, False)])
def test_timestamps_are_told_apart(tmp_path, dtype, exports):
    settings = {"total_steps": 6000, "network.hidden_sizes": [32], "learner.lr": 0.005}
    policy, result = softq_torch.fit(lambda: Clock(dtype), settings | {"hydra.run.dir": tmp_path})
    assert result["final_eval"]["mean"] == BEST
    if exports:
        export_onnx(policy._agent, tmp_path / "policy.onnx")
        times = {"obs": 1.7e9 + np.arange(3.0)[:, None]}
        actions = onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(None, times)[0]
        assert actions.tolist() == [0, 1, 2]


class Recall(Quiz):
    """The first question shows, on a sensor whose zero is at 1,000, and the last is marked."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,))

    def show(self):
        if not self.asked:
            self.first = self.answer
        return 1000 + super().show() * (not self.asked)

    def mark(self, action):
        return float(self.asked == BEST - 1 and action == self.first)


def test_a_memory_reads_scaled_inputs(tmp_path):
    settings = {"experiment": "memory", "total_steps": 12_000, "hydra.run.dir": tmp_path}
    assert softq_torch.fit(Recall, settings)[1]["final_eval"]["mean"] == 1


@pytest.mark.parametrize(("shift", "followed"), [(0.5, 0), (50, 1)])
def test_a_fair_scale_is_left_alone_and_a_wrong_one_follows(shift, followed):
    with built_learner() as (_, parts):
        scales, rng = InputScales(parts.agent, is_fitted=False), np.random.default_rng(0)
        for mean in [0] * 300 + [shift] * 40:
            scales.fit({"obs": rng.normal(mean, 1, (256, 4))}, rate=0.1)
        assert parts.agent.inputs.parts[0].centre.mean() / shift == pytest.approx(followed, abs=0.2)


def test_inputs_are_scaled_before_the_first_step():
    with built_learner("env.id=Pendulum-v1", "env.num_envs=16") as (_, parts):
        first = torch.from_numpy(parts.collector.observations["obs"])
        assert parts.agent.inputs({"obs": first}).std(0) == pytest.approx([1] * 3, abs=0.1)
