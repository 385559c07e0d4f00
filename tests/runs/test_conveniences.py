"""What people ask every trainer for."""

import sys
import types
from pathlib import Path

import numpy as np
import pytest

import softq_torch
from softq_torch import UserError
from softq_torch.evaluate import EvaluateArguments, evaluate
from tests.helpers import toy
from tests.quiz import Quiz


class Alternating(Quiz):
    """Every other episode is a success, and the others do not say."""

    def info(self):
        return {"is_success": np.float32(1)} if self.age % 16 == 0 else {}


@pytest.mark.parametrize("vectorization", ["sync", "subprocess"])
def test_the_success_rate_is_over_all_episodes(train, vectorization):
    seen = {}
    settings = "eval.episodes=120", "total_steps=288", f"env.vectorization={vectorization}"
    result = train(*settings, env=Alternating, callback=seen.update)[1]
    rate = result["final_eval"]["success_rate"]
    assert rate == pytest.approx(0.5, abs=0.02)  # a copy may play an odd number of episodes
    assert (seen["eval/success_rate"], seen["train/success_rate"]) == (rate, 0.5)


def test_evaluation_has_arguments_of_its_own(train, capsys):
    seen = {}
    result = train(*toy("Counter", length=3), "eval.env_kwargs.length=4", callback=seen.update)[1]
    assert (seen["train/episode_return"], result["final_eval"]["mean"]) == (6, 10)
    evaluate(EvaluateArguments(run=result["run_dir"]))
    assert '"mean": 10.0' in capsys.readouterr().out
    with pytest.raises(UserError, match=r"eval\.env_kwargs.*must match"):
        train(*toy("Spaces"), "eval.env_kwargs.observations=scalar")


def test_a_run_finishes_at_its_return_and_stays_finished(train):
    result = train(*toy("Counter"), "eval.every_steps=100", "eval.stop_at_return=6")[1]
    assert (result["status"], result["steps"], result["final_eval"]["mean"]) == ("finished", 102, 6)
    assert softq_torch.fit(None, {"resume": result["run_dir"]})[1] == result
    further = softq_torch.fit(None, {"resume": result["run_dir"], "eval.stop_at_return": None})[1]
    assert further["steps"] == 300


def test_the_latest_numbered_policies_are_kept(train):
    policy, result = train(*toy("Counter"), "checkpoint.every_steps=90", "checkpoint.keep=2")
    files = sorted(Path(result["run_dir"]).glob("checkpoints/step-*"))
    assert [file.name for file in files] == ["step-0000000270.pt", "step-0000000300.pt"]
    assert np.array_equal(softq_torch.load(files[-1]).q_values([1]), policy.q_values([1]))


@pytest.mark.parametrize("learner", ["learner=replay", "learner=online network.head=auto"])
def test_init_from_starts_with_that_policys_network_weights_and_scales(train, learner):
    earlier, result = train("network.hidden_sizes=[7]", "tau=0.1")
    start = *learner.split(), f"init_from={result['run_dir']}", "tau=0.1", "seed=3"
    unmoved, _ = train(*start, "learner.lr=1e-12", "total_steps=6")
    q = earlier.q_values(np.zeros(4))
    assert unmoved.q_values(np.zeros(4)) == pytest.approx(q, rel=1e-4)
    assert train(*start)[0].q_values(np.zeros(4)) != pytest.approx(q, rel=1e-4)
    for other, message in ("network.hidden_sizes=[9]", "its own network"), ("env.id=Taxi", "match"):
        with pytest.raises(UserError, match=message):
            train(*start, other)


def test_a_callback_has_the_training_scalars_at_an_evaluation_and_eval_keys_only_then(train):
    calls = []
    train(*toy("Counter"), "log.every_steps=90", "eval.every_steps=200", callback=calls.append)
    evaluations = [call for call in calls if "eval/mean_return" in call]
    assert [call["step"] for call in evaluations] == [201, 300]
    assert all({"loss/loss", "train/episode_return"} <= call.keys() for call in evaluations)


@pytest.mark.filterwarnings("ignore")
def test_a_notebook_gets_a_progress_bar(train, monkeypatch, capsys):
    shell = types.SimpleNamespace(kernel=object(), config={})
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    train()
    assert "100%" in capsys.readouterr().err


def test_init_from_starts_above_the_earlier_temperature_and_eases_off(train):
    earlier, taus = train("tau=0.5")[1]["run_dir"], []
    often = "total_steps=3000", "learner.update_every_steps=4", "log.every_steps=100"
    train(f"init_from={earlier}", *often, callback=lambda s: taus.append(s.get("policy/tau")))
    first, *_, last = filter(None, taus)
    assert first > 2 > 0.2 > last
