"""Logs on which a policy or an estimate can be wrong with no sign of it."""

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import softq_torch
from softq_torch import UserError
from softq_torch.exporting.onnx import export_onnx
from softq_torch.runs.checkpoints import Best
from tests.ope.test_estimates import OFFLINE, quiz, saved


def test_the_reward_of_a_truncated_last_row_counts(tmp_path):
    """Each loan pays 1, and costs 2 when time runs out."""
    loans, day = np.random.default_rng(0).integers(2, size=(300, 3)), np.arange(900) % 3
    reward = loans.ravel() - 2.0 * loans.cumsum(1).ravel() * (day == 2)
    columns = {"obs_day": day, "obs_debt": (loans.cumsum(1) - loans).ravel(), "reward": reward}
    log = pd.DataFrame(columns | {"action": loans.ravel(), "timeouts": day == 2})
    found = softq_torch.estimate(lambda obs: 1, saved(log, tmp_path))
    assert found["low"] - 1e-4 <= -3 <= found["high"] + 1e-4
    assert found["logged_mean"] == pytest.approx(reward.sum() / 300)
    assert found["verdict"] == "worse"


def test_two_loggers_are_told_apart_by_their_propensities(tmp_path):
    rng, is_first = np.random.default_rng(0), np.arange(6000) < 3000
    chance = np.where(is_first, 0.9, 0.04)
    offers = rng.random(6000) < chance
    sold = rng.random(6000) < np.where(offers, np.where(is_first, 0.8, 0.2), 0.6)
    columns = {"obs_age": rng.random(6000), "action": 1 * offers, "reward": 1.0 * sold}
    log = pd.DataFrame(columns | {"done": True, "propensity": np.where(offers, chance, 1 - chance)})
    found = softq_torch.estimate(lambda obs: 1, saved(log, tmp_path))
    assert found["low"] < 0.5 < found["high"] < 0.7  # the offers alone sell at 0.77


def test_a_rule_may_give_probabilities_and_its_interval_stays_possible(tmp_path):
    path = saved(quiz(), tmp_path)
    found = softq_torch.estimate(lambda cue: 0.1 + 0.7 * np.asarray(cue), path)
    assert found["low"] < 4 < found["high"] <= 5
    assert softq_torch.estimate(lambda cue: int(np.argmin(cue)), path)["low"] == 0


def test_columns_are_matched_by_name(train, tmp_path):
    log = quiz().rename(columns={"obs_0": "obs_west", "obs_1": "obs_east", "obs_2": "obs_north"})
    policy, _ = train(*OFFLINE, f"dataset={saved(log, tmp_path)}", "eval.held_out=0")
    found = softq_torch.estimate(policy, saved(log[:500].sort_index(axis=1), tmp_path, "b.csv"))
    assert found["mean"] == pytest.approx(5, abs=0.3)
    renamed = saved(log.rename(columns={"obs_east": "obs_south"}), tmp_path, "c.csv")
    with pytest.raises(UserError, match=r"obs_east.*obs_south"):
        softq_torch.estimate(policy, renamed)


def test_a_missing_reading_is_learned_and_exported(train, tmp_path, capsys):
    rng = np.random.default_rng(0)
    level, action = rng.normal(size=1000), rng.integers(2, size=1000)
    level[:300] = np.nan
    columns = {"obs_level": level, "obs_hour": rng.random(1000), "action": action, "done": True}
    path = saved(pd.DataFrame(columns | {"reward": 1.0 * (action == np.isnan(level))}), tmp_path)
    policy, _ = train(*OFFLINE, f"dataset={path}", "eval.held_out=0")
    assert "lacks 300 readings" in capsys.readouterr().out
    rows = np.float32([[np.nan, 0.5], [0, 0.5], [0, np.nan]])
    assert [policy.act(row) for row in rows[:2]] == [1, 0]
    with pytest.raises(ValueError, match="nan"):  # the log never lacked this one
        policy.act(rows[2])
    export_onnx(policy._agent, tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    actions, valid = session.run(["action", "valid"], {"obs": rows})
    assert actions[:2].tolist() == [1, 0]
    assert valid.tolist() == [True, True, False]


def test_rare_words_are_one_category_that_takes_new_ones_too(train, tmp_path):
    rng = np.random.default_rng(0)
    is_regular, action = np.arange(3000) % 2 == 0, rng.integers(2, size=3000)
    users = np.where(is_regular, "7c1e09ab", [f"{n}e{n:x}f" for n in range(3000)])
    columns = {"obs_user": users, "obs_hour": rng.random(3000), "done": True}
    words = np.take(["10% off", "none"], action)
    log = pd.DataFrame(columns | {"action": words, "reward": 1.0 * (action == is_regular)})
    policy, _ = train(*OFFLINE, f"dataset={saved(log, tmp_path)}", "eval.held_out=0")
    assert len(policy._agent.observations.leaves[0].words) == 2
    assert policy.act({"user": "7c1e09ab", "hour": 0.5}) == "none"
    assert policy.act({"user": "5a2c81f6", "hour": 0.5}) == "10% off"


def test_an_estimate_keeps_an_earlier_policy_only_if_the_intervals_lie_apart():
    earlier = Best(1, 4.0, at_most=6.0)
    assert earlier.gives_way_to(Best(2, 1.0, at_most=4.5))
    assert not earlier.gives_way_to(Best(2, 1.0, at_most=3.5))
