"""A run's scores mean what they say, and its last line answers the user's question."""

import json
import logging

import numpy as np
import pytest

import softq_torch
from softq_torch import UserError
from softq_torch.runs.checkpoints import Best
from tests import shop
from tests.helpers import brief, checkpoint, run, same_weights, stop_at, toy
from tests.shop import OwnDraws, SharedDraws, Shop

SHOP, HABIT = "env.id=tests.shop:Shop-v0", "eval.baseline=tests.shop.habit"
OFTEN = "eval.every_steps=100"


@pytest.mark.parametrize("kind", [Shop, SharedDraws, OwnDraws])
def test_evaluations_share_their_episodes_and_the_final_scores_have_others(train, kind):
    class Luck(kind):
        def step(self, action):
            return super().step(shop.best(self.seen))

    _, result = train(OFTEN, "eval.episodes=5", "env.kwargs.noise=3", env=Luck)
    *chosen_by, last = [round(entry["mean"], 9) for entry in result["evals"]]
    assert len(chosen_by) == 2
    assert len(set(chosen_by)) == 1
    assert round(result["final_eval"]["mean"], 9) == last != chosen_by[0]
    assert result["best_eval"] == result["final_eval"] | {"step": result["steps"]}


def test_the_best_policy_is_scored_on_the_last_ones_final_episodes(train):
    class Souring(Shop):
        lost = 0

        def step(self, action):
            seen, reward, *rest = super().step(shop.best(self.seen))
            return seen, reward - Souring.lost, *rest

    def sour(scalars):
        Souring.lost = int(scalars["step"] > 150)

    settings = OFTEN, "log.every_steps=10", "env.kwargs.noise=3", "total_steps=290"
    _, result = train(*settings, env=Souring, callback=sour)
    assert result["best_eval"]["step"] == checkpoint(result["run_dir"], "best.pt")["steps"] < 200
    assert result["best_eval"]["mean"] == pytest.approx(result["final_eval"]["mean"])
    assert result["best_eval"]["mean"] != pytest.approx(result["evals"][0]["mean"] - 10)


def test_only_shared_episodes_choose_between_two_policies():
    earlier, later = Best(1, 34.0, [1, 1, 100]), Best(2, 2.0, [2, 2])
    assert earlier.gives_way_to(later)
    assert not later.gives_way_to(earlier)


def test_the_baseline_has_a_line_and_the_last_word_and_changes_no_weight(train, capsys):
    logged = []
    settings = SHOP, OFTEN, "eval.episodes=20", "env.kwargs.noise=1"
    _, alone = train(*settings)
    _, result = train(*settings, HABIT, callback=logged.append)
    assert same_weights(alone["run_dir"], result["run_dir"])
    assert alone["comparison"] is None
    lines = [entry["baseline"] for entry in result["evals"]]
    assert lines == [x["eval/baseline_return"] for x in logged if "eval/mean_return" in x]
    assert lines[0] == lines[1] != lines[2]
    printed = capsys.readouterr().out.splitlines()
    assert printed[-1] == result["comparison"]["sentence"]
    assert any(line.startswith("Return:") and "95% interval" in line for line in printed)
    shares = [
        x["taken_actions/wait"] + x["taken_actions/offer"]
        for x in logged
        if "eval/mean_return" in x
    ]
    assert shares == pytest.approx([1, 1, 1])


def test_a_faulty_baseline_stops_the_run_before_it_starts(tmp_path):
    overrides = {"hydra.run.dir": tmp_path / "run", "eval.baseline": lambda obs: "offer"}
    with pytest.raises(UserError, match="returned 'offer'"):
        softq_torch.fit(Shop, overrides)
    assert not (tmp_path / "run").exists()


def test_a_finished_run_is_compared_again_with_another_baseline(train):
    _, result = train(SHOP, HABIT, "eval.episodes=10")
    resume = {"resume": result["run_dir"], "eval.baseline": lambda obs: 1 - shop.best(obs)}
    _, again = softq_torch.fit(None, resume)
    assert (again["steps"], again["comparison"]["baseline_mean"]) == (result["steps"], 0)


def test_retraining_fails_unless_the_new_policy_is_known_to_be_good_enough(tmp_path, train):
    _, last = train(SHOP, "total_steps=3000", "learner.update_every_steps=6")
    path = last["run_dir"]
    command = brief(SHOP, f"eval.baseline={path}", "eval.margin=1", "eval.episodes=auto")
    kept = run(
        "train", *command, f"init_from={path}", "learner.lr=1e-6", f"hydra.run.dir={tmp_path}/a"
    )
    lost = run("train", *command, "total_steps=10", f"hydra.run.dir={tmp_path}/b")
    assert (kept.returncode, lost.returncode) == (0, 4)
    assert json.loads((tmp_path / "b/result.json").read_text())["comparison"]["verdict"] == "worse"


def test_a_run_on_a_log_is_compared_on_all_of_its_episodes(tmp_path):
    log, logged = shop.write_log(tmp_path / "log.csv", 200, chances=True), []
    overrides = {"learner": "offline", "env.id": None, "dataset": log, "total_steps": 8000}
    overrides |= {"eval.baseline": lambda obs: 0, "hydra.run.dir": tmp_path / "run"}
    policy, result = softq_torch.fit(None, overrides, logged.append)
    found = result["comparison"]
    assert (found["verdict"], found["episodes"]) == ("better", 200)
    assert {"estimate/baseline_mean", "taken_actions/1"} <= logged[-1].keys()
    assert list(policy.input_ranges) == ["obs_age", "obs_price"]
    by_name = policy.q_values({"obs_price": 0.9, "note": "new", "obs_age": 0.1})
    assert by_name == pytest.approx(policy.q_values([0.1, 0.9]))
    with pytest.raises(ValueError, match="a dictionary of obs_age, obs_price"):
        policy.act({"obs_age": 0.1})


def test_a_task_with_no_end_is_scored_for_each_step_and_gets_no_warning(train, caplog):
    logged = []
    settings = SHOP, "env.kwargs.length=-1", "env.kwargs.noise=1", "log.every_steps=100"
    with caplog.at_level(logging.WARNING):
        _, result = train(*settings, "eval.max_episode_steps=400", callback=logged.append)
    score = result["final_eval"]
    assert score["reward_per_step"] == pytest.approx(score["mean"] / 400)
    width = score["reward_per_step_high"] - score["reward_per_step_low"]
    assert width == pytest.approx(4 * 1.1 / 800**0.5, rel=0.4)
    assert all(-0.5 < scalars["train/reward_per_step"] < 1.5 for scalars in logged)
    assert not [text for text in result["warnings"] if "random actions" not in text]


def test_each_part_of_an_action_is_logged_under_its_own_name(train):
    logged = []
    train(*toy("Spaces", actions="nested"), callback=logged.append)
    tags = {
        tag.removeprefix("taken_actions/") for tag in logged[-1] if tag.startswith("taken_actions/")
    }
    assert {"gear/-1", "gear/2", "arm.0[0, 1]/mean", "arm.1[0]/1"} <= tags


def test_a_policy_knows_the_ranges_that_it_trained_on_through_a_resume(train, tmp_path):
    whole, _ = train(*toy("Counter", length=7))
    assert whole.input_ranges == {"obs": (0, 7)}
    assert (whole.outside([3]), whole.outside([9.5])) == ({}, {"obs": 9.5})
    whole, _ = train(SHOP)
    _, stopped = train(SHOP, "log.every_steps=50", callback=stop_at(150))
    resumed, _ = softq_torch.fit(None, {"resume": stopped["run_dir"]})
    resumed.save(tmp_path / "policy.pt")
    assert softq_torch.load(tmp_path / "policy.pt").input_ranges == whole.input_ranges
    assert whole.outside(np.array([0.5, -2])) == {"price": -2}
