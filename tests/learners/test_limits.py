"""Limits on costs, on a task whose best policy within each limit is known."""

import ctypes
import json
import subprocess

import gymnasium as gym
import numpy as np
import onnxruntime
import pandas as pd
import pytest

import softq_torch
from softq_torch import UserError
from softq_torch.evaluation.costs import unmet_limits
from softq_torch.export import ExportArguments, export
from softq_torch.exporting.c_file import export_c
from softq_torch.exporting.onnx import export_onnx
from softq_torch.runs.checkpoints import Best
from tests.helpers import SHALLOW, same_weights, stop_at

PAYS = np.float32([[1], [2]])
FULL = "env.num_envs=8", "learner.batch_size=16", "gamma=0", "eval.episodes=20", SHALLOW
FULL = *FULL, "learner.lr=0.01", "total_steps=8000", "eval.every_steps=0"


class Overtime(gym.Env):
    """Twenty offers pay 1 and 2 in turn, and each that is taken costs ``hour``."""

    observation_space, action_space = gym.spaces.Box(1, 2, (1,)), gym.spaces.Discrete(2)

    def __init__(self, hour=1.0, always=0.0, length=20):
        self.hour, self.always, self.length = hour, always, length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return PAYS[0], {}

    def step(self, action):
        work = float(np.ravel(action)[0])
        earned, self.time = work * float(PAYS[self.time % 2, 0]), self.time + 1
        info = {"time": {"hours": self.always + work * self.hour}} if work or self.always else {}
        return PAYS[self.time % 2], earned, self.time == self.length, False, info


class Dial(Overtime):
    action_space = gym.spaces.Box(0, 1, (1,))


class Six(Overtime):
    def step(self, action):
        seen, reward, terminated, truncated, _ = super().step(action)
        return seen, reward, float(action), terminated, truncated, {}


class Wordy(Overtime):
    def step(self, action):
        return *super().step(action)[:4], {"hours": "2.0"}


class TwoAims(Overtime):
    def step(self, action):
        seen, reward, *rest = super().step(action)
        return seen, np.float32([reward, -action]), *rest


gym.register("SixValues-v0", Six, max_episode_steps=20)


def chances(policy):
    return np.array([policy.probabilities(pay)[1] for pay in PAYS])


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    """Within 15 hours the best is to take each offer of 2, and half of the others."""
    keys = "env.kwargs.hour=1000", "constraints.time.hours=15000", "learner.sequence_length=4"
    folder = f"hydra.run.dir={tmp_path_factory.mktemp('limits')}/run"
    return softq_torch.fit(Overtime, [*FULL, *keys, folder])


def test_a_limit_in_any_unit_is_met_by_draws_at_its_true_price(drawn):
    policy, result = drawn
    assert chances(policy) == pytest.approx([0.5, 1], abs=0.08)
    assert not policy.greedy
    assert not result["final_eval"]["greedy"]
    said = result["final_eval"]["constraints"]["time.hours"]
    assert said["multiplier"] == pytest.approx(1 / 1000, rel=0.2)
    assert said["low"] < 10_000 * chances(policy).sum() < said["high"]
    assert {policy.act(PAYS[0]) for _ in range(40)} == {0, 1}
    found = softq_torch.compare(policy, lambda pay: 1, Overtime, episodes=30)
    assert found["constraints"]["time.hours"]["baseline_mean"] == 20_000
    assert "for a limit of 15000" in found["sentence"]


def test_both_exports_draw_as_the_policy_does(drawn, tmp_path):
    agent, wanted = drawn[0]._agent, chances(drawn[0])[0]
    random = np.random.default_rng(0).random((2000, 2), np.float32)
    export_onnx(agent, tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    [actions] = session.run(["action"], {"obs": PAYS[[0] * 2000], "random": random})
    assert actions.mean() == pytest.approx(wanted, abs=0.04)
    limits = json.loads(session.get_modelmeta().custom_metadata_map["constraints"])
    assert limits["time.hours"]["limit"] == 15_000

    export_c(agent, tmp_path / "policy.c")
    subprocess.run(
        ["cc", "-shared", "-fPIC", "policy.c", "-o", "policy.so", "-lm"], cwd=tmp_path, check=True
    )
    act, action = ctypes.CDLL(str(tmp_path / "policy.so")).softq_act, np.zeros(1, np.float32)
    for numbers, expected in zip(random[:50], actions, strict=False):
        assert act(PAYS[0].ctypes, action.ctypes, numbers.ctypes) == 0
        assert action[0] == expected
    assert act(PAYS[0].ctypes, action.ctypes, np.float32([0.5, 7]).ctypes) == 1


def test_a_limit_that_does_not_bind_is_free_and_one_out_of_reach_is_said(train, tmp_path, capsys):
    policy, result = train(*FULL, "total_steps=3000", "constraints.time.hours=99", env=Overtime)
    assert result["final_eval"]["mean"] == 30
    assert result["final_eval"]["constraints"]["time.hours"]["multiplier"] == 0
    assert policy.greedy
    keys = "total_steps=3000", "constraints.time.hours=5", "env.kwargs.always=1"
    policy, result = train(*FULL, *keys, env=Overtime)
    assert not softq_torch.compare(policy, lambda pay: 0, Overtime, episodes=2, margin=99)[
        "good_enough"
    ]
    assert result["final_eval"]["constraints"]["time.hours"]["mean"] == 20
    [warning] = [own for own in result["warnings"] if "breaks the limit on time.hours" in own]
    assert "best.pt" not in warning
    capsys.readouterr()
    export(ExportArguments(run=result["run_dir"], to=tmp_path / "policy.c"))
    assert warning in capsys.readouterr().err


def test_the_warning_of_a_broken_limit_names_the_best_policy_if_that_one_met_it():
    last, best = (
        {"constraints": {"hours": {"mean": mean, "low": mean, "high": mean, "limit": 5}}}
        for mean in (6, 4)
    )
    [warning] = unmet_limits({"final_eval": last, "best_eval": best})
    assert "checkpoints/best.pt" in warning


def test_amounts_in_a_task_with_no_end_are_limited_for_each_step(train):
    keys = "env.kwargs.length=-1", "constraints.time.hours=0.3", "eval.max_episode_steps=100"
    _, result = train(*FULL, *keys, env=Dial)
    assert result["final_eval"]["constraints"]["time.hours"]["mean"] == pytest.approx(0.3, abs=0.05)
    assert result["final_eval"]["reward_per_step"] > 0.5  # with no regard to the pay it is 0.45


def test_a_limited_run_resumes_exactly(train):
    task = f"env.id={__name__}:SixValues-v0", "constraints.cost=5", "log.every_steps=50"
    whole, stopped = train(*task)[1], train(*task, callback=stop_at(150))[1]
    resumed = softq_torch.fit(None, [f"resume={stopped['run_dir']}"])[1]
    assert same_weights(whole["run_dir"], resumed["run_dir"])
    assert whole["final_eval"]["constraints"]["cost"]["mean"] > 0


def test_a_limit_is_met_from_a_log_and_its_estimate_has_the_cost(train, tmp_path):
    work, pay = np.random.default_rng(0).integers(2, size=600), 1 + np.arange(600) % 2
    log = pd.DataFrame({"obs_pay": pay, "action": work, "reward": work * pay, "done": pay == 2})
    log.to_csv(tmp_path / "bare.csv", index=False)
    log.assign(Hours=work).to_csv(tmp_path / "log.csv", index=False)
    keys = "learner=offline", "learner.batch_size=32", "total_steps=30000", "constraints.hours=1.5"
    with pytest.raises(UserError, match="needs a column for each of: hours"):
        train(*keys, f"dataset={tmp_path / 'bare.csv'}")
    policy, result = train(*keys, "gamma=0", f"dataset={tmp_path / 'log.csv'}")
    assert chances(policy) == pytest.approx([0.5, 1], abs=0.12)
    assert result["estimate"]["constraints"]["hours"]["mean"] == pytest.approx(1.5, abs=0.2)


def test_a_vector_reward_is_weighed_and_its_parts_are_reported(train):
    _, result = train(*FULL, "total_steps=2000", "env.reward_weights=[1,1.5]", env=TwoAims)
    assert (result["final_eval"]["mean"], result["final_eval"]["objectives"]) == (5, [20, -10])
    _, result = train("env.reward_weights=[1,0]", "constraints.penalty_1=5", env=TwoAims)
    score = result["final_eval"]
    assert score["constraints"]["penalty_1"]["mean"] == -score["objectives"][1]


@pytest.mark.parametrize(
    ("env", "overrides", "message"),
    [
        (Overtime, "constraints.time.huors=5 total_steps=1e5", r"huors.*are: time\.hours"),
        (Overtime, "constraints.fuel=5", r"fuel.*are: time\.hours"),
        (Overtime, "constraints.time=5", "as info.'time'., which has a limit"),
        (Overtime, "constraints.fuel=much", "^.{,99}must be a number"),
        (Overtime, "constraints.fuel=5 eval.episodes=0", "evaluations measure the costs"),
        (Overtime, "constraints.fuel=5 learner=online", "learner=replay"),
        (Wordy, "constraints.hours=5", "'2.0' as info.'hours'., which has a limit"),
        (Six, "", r"constraints\.cost=LIMIT"),
        (TwoAims, "", r"env\.reward_weights"),
        (TwoAims, "env.reward_weights=[1,2,3]", "not 3 numbers"),
    ],
)
def test_what_cannot_be_limited_is_refused(train, env, overrides, message):
    with pytest.raises(UserError, match=message):
        train(*overrides.split(), env=env)


def test_the_best_policy_is_the_best_of_those_within_the_limits():
    within, over = Best(1, 5.0, [5.0]), Best(2, 9.0, [9.0], excess=0.1)
    assert not within.gives_way_to(over)
    assert over.gives_way_to(within)
    assert within.gives_way_to(over._replace(excess=0.0))
