"""Outliers and drift must not hide what matters."""

import math

import numpy as np
import pytest
import torch

import softq_torch
from softq_torch.agent.stretch import VALUES, Stretch
from softq_torch.learners.scales.moments import Moments
from softq_torch.learners.scales.outliers import RewardOutliers
from tests.helpers import checkpoint, same_weights, stop_at
from tests.quiz import BEST, Fined, Quiz

NORMAL = np.random.default_rng(0).normal(5, 2, 4000)


@pytest.mark.parametrize(("wild", "share"), [(0, 0), (65_536, 0.005), (-9999, 0.15), (1e30, 0.001)])
def test_moments_are_those_of_the_sound_readings(wild, share):
    is_wild, moments = np.random.default_rng(1).random(len(NORMAL)) < share, Moments(1)
    for chunk in np.split(np.where(is_wild, wild, NORMAL), 20):
        moments.add(chunk[:, None])
    sound = NORMAL[~is_wild]
    assert np.ravel(moments.mean_and_deviation()) == pytest.approx([sound.mean(), sound.std()])


def test_a_rare_flag_is_no_outlier():
    flags, moments = (np.arange(1000) % 200 == 0).astype(float), Moments(1)
    moments.add(flags[:, None])
    assert np.ravel(moments.mean_and_deviation()) == pytest.approx([flags.mean(), flags.std()])


@pytest.mark.parametrize(
    ("usual", "rare", "times", "ends", "outlier"),
    [
        (1, -1e4, 300, True, True),
        (1, -1e4, 1, False, True),
        (1, 1e4, 1, False, True),
        (-0.001, 1, 1, True, False),  # a goal
        (-0.001, 1, 100, False, False),  # a living
        (-1, -100, 50, False, False),
        (0.3, -100, 10, True, False),  # a walker's fall
        (0.3, -100, 10, False, True),
        (1, -1e4, 10, True, True),
        (1e-17, -1, 50, False, False),  # rounding is no reward
        (0, -1e4, 5, False, False),
    ],
)
def test_fines_and_windfalls_are_told_from_goals(usual, rare, times, ends, outlier):
    is_rare, outliers = np.arange(1000) < times, RewardOutliers()
    outliers.add(np.where(is_rare, rare, usual), is_rare & ends)
    assert abs(usual) < outliers.fence() <= abs(rare) if outlier else outliers.fence() == math.inf


def test_the_stretch_is_increasing_and_its_slope_is_its_derivative():
    stretch, outputs = Stretch(stored=True), torch.linspace(-4, 4, 401).double().requires_grad_()
    stretch.bend(0, torch.tensor([2.0, 2.0]))
    excess, slopes = stretch(outputs, VALUES)
    assert not excess[outputs >= -2].any()
    assert ((outputs + excess).diff() > 0).all()
    assert torch.allclose(torch.autograd.grad((outputs + excess).sum(), outputs)[0], slopes)


@pytest.mark.parametrize(
    ("env", "overrides", "at_least"),
    [
        ("Fined", "", BEST),
        ("Fined", "network.head=shared", BEST),
        ("Billed", "", BEST),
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


def test_with_a_fine_that_is_only_a_risk_q_is_still_the_mean(tmp_path):
    """A robust loss would find the median, which is 0."""
    overrides = {"total_steps": 24000, "gamma": 0, "behavior": "uniform", "hydra.run.dir": tmp_path}
    policy, _ = softq_torch.fit(lambda: Fined(chance=0.2), overrides)
    q = policy.q_values([1, 0, 0])
    assert q[:3] == pytest.approx([1, 0, 0], abs=0.15)
    assert q[3] == pytest.approx(-2000, rel=0.3)


def test_a_run_that_meets_a_fine_resumes_bit_for_bit(train):
    settings = "env.id=tests.quiz:FinedQuiz-v0", "total_steps=1200", "log.every_steps=100"
    first = train(*settings, callback=stop_at(600))[1]["run_dir"]
    assert softq_torch.fit(None, {"resume": first})[0]._agent.stretch.on
    assert same_weights(first, train(*settings)[1]["run_dir"])


def test_a_prize_that_comes_after_the_scales_were_frozen_resets_them(train):
    class Late(Quiz):
        def mark(self, action):
            return 1.0 if self.age > 300 and self.asked == 7 and action == self.answer else -1e-4

    result = train("total_steps=1500", env=Late)[1]
    assert checkpoint(result["run_dir"])["policy"]["weights"]["value_gain"] == pytest.approx(0.15)
