import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import softq_torch
from softq_torch.learners import ReplayLearner
from tests import shop
from tests.helpers import checkpoint, same_weights, stop_at, toy

LONG = "total_steps=3000", "env.num_envs=8", "learner.update_every_steps=16"
LONG += "eval.every_steps=0", "log.every_steps=100", "learner.batch_size=16"


class Investment(gym.Env):
    """The first of 30 steps pays 4 for cashing in. Investing there pays 10 at the last."""

    observation_space, action_space = spaces.Box(0, 1, (3,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.has_invested = 0, False
        return self.look(), {}

    def look(self):
        return np.float32([self.time / 30, self.time == 0, self.has_invested])

    def step(self, action):
        reward = 4.0 * (self.time == 0 and not action)
        self.has_invested |= self.time == 0 and action == 1
        self.time += 1
        return (
            self.look(),
            reward + 10 * (self.time == 30) * self.has_invested,
            self.time == 30,
            False,
            {},
        )


def invested_amount():
    return gym.wrappers.TransformAction(Investment(), lambda x: x[0] > 0.5, spaces.Box(0, 1, (1,)))


@pytest.fixture(autouse=True)
def _short_runs_race(monkeypatch):
    monkeypatch.setattr("softq_torch.plan.horizons._FEWEST_STEPS", 1000)
    monkeypatch.setattr("softq_torch.learners.horizons._TURN", 10)


def judged(monkeypatch, *leads):
    monkeypatch.setattr("softq_torch.launch.racing._lead", lambda *given: leads[given[-1]])


def test_a_run_that_starts_too_short_sighted_finds_the_horizon_that_earns_more(train):
    settings = (
        *LONG,
        "auto_gamma.short=0.9",
        "total_steps=16000",
        "learner.lr=0.003",
        "behavior=uniform",
        "target=peng",
        "learner.sequence_length=16",
    )
    _, first = train(*LONG, "gamma=0.9", env=Investment)
    assert first["final_eval"]["mean"] == 4
    policy, result = train(*settings, f"init_from={first['run_dir']}", env=Investment)
    assert (result["gamma"], result["final_eval"]["mean"]) == (0.995, 10)
    assert policy.q_values([0, 1, 0])[1] == pytest.approx(10 * 0.995**29, rel=0.15)


def test_a_short_horizon_that_never_leads_changes_no_weight(train, monkeypatch):
    judged(monkeypatch, 1.9, 1.4, 0.9, 0.4, -0.1)
    keys = *LONG, "auto_tau.max=0.2"
    raced, given = (train(*keys, f"gamma={own}", env=Investment)[1] for own in ("auto", 0.995))
    assert same_weights(raced["run_dir"], given["run_dir"])
    assert raced["gamma"] == given["gamma"] == 0.995


@pytest.mark.parametrize(
    ("env", "leads", "turns"),
    [
        (Investment, (1.5, 2.5, -3, -3, -3), "LLLL LLLL SSSL SSSS SSSS"),
        (invested_amount, (-3, 1.5, -3, -3, -3), "LLLS LLLS LLLL LLLL LLLL"),
    ],
)
def test_the_follower_acts_in_one_early_turn_of_four(train, monkeypatch, env, leads, turns):
    judged(monkeypatch, *leads)
    actors, collect = {}, ReplayLearner.collect

    def noted(learner):
        actors.setdefault(learner.steps // 80, set()).add(learner.parts.objective.gamma)
        return collect(learner)

    monkeypatch.setattr(ReplayLearner, "collect", noted)
    train(*LONG, "total_steps=1600", "auto_gamma.long=0.995", env=env)
    gammas = {"L": {0.995}, "S": {0.95}}
    assert list(actors.values()) == [gammas[turn] for turn in turns.replace(" ", "")]


def test_a_table_of_numbers_is_no_picture_and_so_is_raced(train):
    def table():
        space = spaces.Box(0, 1, (2, 3))
        return gym.wrappers.TransformObservation(Investment(), lambda x: np.stack([x, x]), space)

    _, result = train(*LONG, "total_steps=1000", env=table)
    assert checkpoint(result["run_dir"])["config"]["gamma"] == "auto"


def test_a_follower_that_has_always_lost_takes_over_from_a_leader_that_fails_at_the_end(
    train, monkeypatch
):
    judged(monkeypatch, -9, -9, -9, -9, 0.1)
    _, result = train(*LONG, "total_steps=1000", env=Investment)
    assert result["gamma"] == checkpoint(result["run_dir"])["policy"]["blueprint"]["gamma"] == 0.95


@pytest.mark.parametrize("stop", [700, 1500, 2600])
def test_a_race_resumes_exactly_whoever_leads(train, monkeypatch, stop):
    judged(monkeypatch, 0.5, 3, -1, 0.4, -1)
    _, whole = train(*LONG, env=Investment)
    _, part = train(*LONG, env=Investment, callback=stop_at(stop))
    _, resumed = softq_torch.fit(Investment, {"resume": part["run_dir"]})
    assert resumed["gamma"] == whole["gamma"] == 0.95
    assert same_weights(whole["run_dir"], part["run_dir"])


@pytest.mark.parametrize(
    ("overrides", "gamma"),
    [
        (["tau=0.1"], 0.995),
        (["eval.episodes=0"], 0.995),
        (["network.memory=true"], 0.995),
        (["gamma=0.9"], 0.9),
        ([*toy("Spaces", actions="box"), "tau=0.1"], 0.99),
    ],
)
def test_where_no_race_is_run_the_stored_gamma_is_a_number(train, overrides, gamma):
    _, result = train("total_steps=1000", *overrides)
    assert result["gamma"] == checkpoint(result["run_dir"])["config"]["gamma"] == gamma


@pytest.mark.parametrize(("overrides", "lam"), [([], 0.6), (["target.lam=0.9"], 0.9)])
def test_the_short_horizon_has_a_short_trace_unless_lambda_is_given(
    train, monkeypatch, overrides, lam
):
    judged(monkeypatch, 3, -3, -3, -3, -3)
    seen = []
    settings = *LONG, "total_steps=1500", "prior=fixed", "prior.probs=[1,0]", *overrides
    train(*settings, env=Investment, callback=seen.append)
    traces = {own["policy/gamma"]: own.get("traces/mean_coefficient") for own in seen}
    assert traces == pytest.approx({0.995: 0.9 if overrides else 0.97, 0.95: lam})


def test_both_horizons_start_with_the_log_in_their_replay(train, tmp_path):
    log = shop.write_log(tmp_path / "log.csv", 80, length=10)
    _, result = train(
        *LONG, f"dataset={log}", "log.every_steps=50", env=shop.Shop, callback=stop_at(50)
    )
    replays = checkpoint(result["run_dir"], checkpoint(result["run_dir"])["replay_file"])["replay"]
    long, short = (replays[lane]["buffer"]["arrays"]["rewards"] for lane in "01")
    assert np.array_equal(long, short)
    assert np.count_nonzero(np.asarray(long) % 1) > 750  # the env's own rewards are whole


@pytest.mark.parametrize(
    ("overrides", "env", "highest"),
    [
        ([], Investment, 0.3),
        (["auto_tau.max=0.1"], Investment, 0.1),
        (["gamma=0.995"], Investment, 0.1),
        ([], invested_amount, 2),
    ],
)
def test_a_race_starts_at_a_higher_tau_unless_that_is_given(train, overrides, env, highest):
    _, result = train(*LONG, *overrides, "total_steps=1000", env=env, callback=stop_at(100))
    assert checkpoint(result["run_dir"])["config"]["auto_tau"]["max"] == highest
