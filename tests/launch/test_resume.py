import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import softq_torch
from benchmarks.faults.kills import kill_and_compare, logged_steps
from softq_torch import UserError
from softq_torch.config.job import compose_job
from softq_torch.launch.start import launch
from softq_torch.runs.folder import RunFolder
from tests.helpers import checkpoint, same_weights, stop_at, toy

OFTEN = "log.every_steps=40", "eval.every_steps=200", "total_steps=600"


def resume(run_dir, *overrides, callback=None):
    return softq_torch.fit(None, [f"resume={run_dir}", *overrides], callback)[1]


def files_of(run_dir):
    return {
        p: (p.read_bytes(), p.stat().st_mtime_ns) for p in Path(run_dir).rglob("*") if p.is_file()
    }


@pytest.mark.parametrize(
    "overrides",
    [
        *(
            f"learner={learner} env.id={env_id}"
            for learner in ("replay", "online")
            for env_id in ("CartPole-v1", "LunarLander-v3", "MinAtar/Breakout-v1")
        ),
        "learner.buffer_size=90 prior=ema",
        "learner.target_network=hard learner.target_period_steps=70",
        "env.vectorization=subprocess prior=cloned learner.target_network=polyak env.frame_stack=2",
        "env.id=Taxi behavior=epsilon_greedy env.max_episode_steps=9",
        "env.id=MountainCar-v0 env.max_episode_steps=30",
        "experiment=sparse env.id=MiniGrid-DoorKey-5x5-v0 env.max_episode_steps=20",
        "experiment=sparse network.memory=true learner.buffer_size=90 learner.target_network=hard",
    ],
)
def test_a_run_that_is_stopped_moved_and_resumed_ends_bit_for_bit_the_same(
    train, tmp_path, overrides
):
    whole = train(*overrides.split(), *OFTEN)[1]
    first = train(*overrides.split(), *OFTEN, callback=stop_at(40))[1]
    assert (first["status"], first["final_eval"]) == ("interrupted", None)
    moved = shutil.move(first["run_dir"], tmp_path / "déplacé run")
    for step in 200, 440:  # the first puts off an evaluation that is due
        assert resume(moved, callback=stop_at(step))["status"] == "interrupted"
    last = resume(moved)
    assert same_weights(whole["run_dir"], moved)
    assert (last["status"], last["updates"]) == ("finished", whole["updates"])
    assert [(e["step"], e["mean"]) for e in last["evals"]] == [
        (e["step"], e["mean"]) for e in whole["evals"]
    ]
    assert checkpoint(moved, "best.pt")["steps"] == checkpoint(whole["run_dir"], "best.pt")["steps"]
    assert logged_steps(moved) == logged_steps(whole["run_dir"])


def test_after_a_crash_the_dashboard_has_each_step_once(train):
    def crash(scalars):
        if scalars["step"] > 400:
            raise OSError("power cut")

    whole = train(*OFTEN, "checkpoint.every_steps=250")[1]
    folder = Path(whole["run_dir"]).with_name("crashed")
    with pytest.raises(OSError, match="power cut"):
        train(*OFTEN, "checkpoint.every_steps=250", f"hydra.run.dir={folder}", callback=crash)
    assert checkpoint(folder)["steps"] < max(logged_steps(folder))
    resume(folder)
    assert same_weights(whole["run_dir"], folder)
    assert logged_steps(folder) == logged_steps(whole["run_dir"])


@pytest.mark.parametrize("env", [toy("Unseeded", source="system"), ["env.vectorization=native"]])
def test_an_episode_that_cannot_be_restored_is_cut_and_never_joined(train, capsys, env):
    run_dir = train(*env, *OFTEN, callback=stop_at(80))[1]["run_dir"]

    def replay():
        return checkpoint(run_dir, checkpoint(run_dir)["replay_file"])["replay"]["buffer"]

    cut = replay()["head"]
    resume(run_dir)
    assert "cut as truncations" in capsys.readouterr().err
    arrays = replay()["arrays"]
    assert (arrays["terminated"] | arrays["truncated"])[cut - 1].all()
    assert not arrays["valid"][cut].any()
    assert arrays["valid"][cut + 1].all()
    assert arrays["obs"][cut + 1].abs().max() < 1  # first observations


def test_a_finished_run_is_left_alone_unless_it_is_extended(train):
    result = train()[1]
    before = files_of(result["run_dir"])
    assert resume(result["run_dir"]) == result
    assert train("resume=auto", f"hydra.run.dir={result['run_dir']}")[1] == result
    for overrides, message in [
        (["gamma=0.5"], r"gamma=0\.5 contradicts the checkpoint, where it is 0\.995"),
        (["target=one_step"], "target=one_step contradicts"),
        (["target.n=3"], r"target\.n=3 contradicts"),
        (["total_steps=100"], "total_steps=100 is behind"),
    ]:
        with pytest.raises(UserError, match=message):
            resume(result["run_dir"], *overrides)
    with pytest.raises(UserError, match="already holds a run"):
        train(f"hydra.run.dir={result['run_dir']}", "seed=9")
    assert files_of(result["run_dir"]) == before

    extended = resume(result["run_dir"], "total_steps=5e2", "gamma=0.995")
    assert (extended["status"], len(extended["evals"])) == ("finished", 2)
    assert extended["steps"] >= 500
    assert extended["updates"] > result["updates"]


def test_resume_auto_starts_a_run_and_continues_it(train, tmp_path):
    command = *OFTEN, "resume=auto", f"hydra.run.dir={tmp_path / 'job'}"
    train(*command, callback=stop_at(200))
    assert same_weights(train(*command)[1]["run_dir"], train(*OFTEN)[1]["run_dir"])


def test_a_resume_reads_last_pt_once(train, monkeypatch):
    run_dir, read, load = train(*OFTEN, callback=stop_at(80))[1]["run_dir"], [], torch.load
    monkeypatch.setattr(torch, "load", lambda path, **k: read.append(path.name) or load(path, **k))
    assert launch(compose_job([f"resume={run_dir}"])).result["status"] == "finished"
    assert read.count("last.pt") == 1


def test_two_trainers_cannot_write_one_run(train):
    run_dir = train(*OFTEN, callback=stop_at(80))[1]["run_dir"]
    with RunFolder(Path(run_dir)).locked(), pytest.raises(UserError, match="Another process"):
        resume(run_dir)


def test_a_run_resumes_without_its_replay_and_on_another_device(train, capsys):
    run_dir = Path(train(*OFTEN, "checkpoint.replay=false", callback=stop_at(200))[1]["run_dir"])
    assert not list(run_dir.glob("checkpoints/replay*"))
    stored = checkpoint(run_dir)
    stored["config"]["device"] = "cuda:3"
    torch.save(stored, run_dir / "checkpoints/last.pt")
    assert resume(run_dir)["status"] == "finished"
    assert "refills" in capsys.readouterr().err


def test_a_policy_loads_without_reading_the_replay(train):
    policy, result = train()
    next(Path(result["run_dir"]).glob("checkpoints/replay*")).write_bytes(b"rubbish")
    assert np.array_equal(
        softq_torch.load(result["run_dir"]).q_values(np.ones(4)), policy.q_values(np.ones(4))
    )
    with pytest.raises(UserError, match="delete it"):
        resume(result["run_dir"], "total_steps=400")


def test_kill_9_at_random_moments_loses_nothing(tmp_path):
    outcome = kill_and_compare(tmp_path, kills=4, total_steps=2500)
    assert outcome["kills"] == 4
    assert outcome["same_weights"]
    assert outcome["same_logged_steps"]
    assert outcome["checkpoint_files"] == 3
