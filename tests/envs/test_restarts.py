"""A copy that raises, dies or hangs."""

import multiprocessing
import os
import signal
import time
import traceback
from functools import partial

import pytest

import softq_torch
from softq_torch import UserError
from softq_torch.envs import stop
from tests.helpers import checkpoint, plain_score
from tests.quiz import BEST
from tests.simulators import Flaky, Launcher


def replay_of(run_dir):
    return checkpoint(run_dir, checkpoint(run_dir)["replay_file"])["replay"]["buffer"]


@pytest.mark.parametrize(
    ("how", "where", "vectorization"),
    [
        ("raise", "step", "sync"),
        ("run_out", "reset", "sync"),
        ("hang", "step", "sync"),
        ("die", "step", "subprocess"),
        ("hang", "reset", "subprocess"),
    ],
)
def test_a_failed_copy_is_replaced_and_its_episode_is_cut(train, how, where, vectorization):
    settings = "env.restarts=50", f"env.vectorization={vectorization}", "eval.episodes=12"
    logged = {}
    result = train(
        *settings,
        *["env.timeout_seconds=0.3"] * (how == "hang"),
        env=partial(Flaky, how, where),
        callback=logged.update,
    )[1]
    assert plain_score(result["final_eval"]) == {"mean": BEST, "std": 0, "episodes": 12}
    assert logged["train/episode_return"] == BEST
    assert logged["env/restarts"] > 0
    assert any("restarts of failed copies" in warning for warning in result["warnings"])
    replay = replay_of(result["run_dir"])
    steps = {name: values[: replay["head"]] for name, values in replay["arrays"].items()}
    assert steps["valid"].sum() == result["steps"]
    last_of_an_episode = steps["valid"][:-1] & ~steps["valid"][1:]
    assert (steps["terminated"] | steps["truncated"])[:-1][last_of_an_episode].all()
    assert steps["truncated"].any() == (where == "step")


@pytest.mark.parametrize(
    ("how", "vectorization", "error", "shown"),
    [
        ("raise", "sync", ConnectionResetError, "in fail_if"),
        ("raise", "subprocess", ConnectionResetError, "in fail_if"),
        ("die", "subprocess", UserError, "died with exit code 7"),
    ],
)
def test_with_no_restarts_the_run_saves_and_resumes_past_the_crash(
    train, tmp_path, how, vectorization, error, shown
):
    env, children = partial(Flaky, how), multiprocessing.active_children()
    settings = f"env.vectorization={vectorization}", f"hydra.run.dir={tmp_path}", "resume=auto"
    saved = [0]
    for _ in range(2):
        with pytest.raises(error) as caught:
            train(*settings, "total_steps=600", env=env)
        saved.append(checkpoint(tmp_path)["steps"])
    text = "".join(traceback.format_exception(caught.value))
    assert shown in text
    assert "env.restarts" in text
    assert saved[0] < saved[1] < saved[2]
    assert multiprocessing.active_children() == children
    assert softq_torch.fit(env, {"resume": tmp_path, "env.restarts": 50})[1]["status"] == "finished"


def test_a_crash_in_evaluation_is_not_played_again(train, tmp_path):
    seeds = []

    class Doomed(Flaky):
        def reset(self, *, seed=None, options=None):
            if self.how == "scoring" and seed > 100 and seed == (seeds or [seed])[0]:
                seeds.append(seed)
                raise OSError("a bad day")
            return super().reset(seed=seed)

    settings = "eval.env_kwargs.how=scoring", f"hydra.run.dir={tmp_path}", "resume=auto"
    env = partial(Doomed, where="nowhere")
    with pytest.raises(OSError, match="a bad day"):
        train(*settings, env=env)
    assert checkpoint(tmp_path)["steps"] == 300
    assert train(*settings, env=env)[1]["status"] == "finished"


def test_restarts_run_out(train):
    with pytest.raises(ConnectionResetError, match=r"env\.restarts=2 are used up"):
        train("env.restarts=2", env=partial(Flaky, one_in=1))


@pytest.mark.parametrize("vectorization", ["sync", "subprocess"])
def test_one_sigterm_saves_a_run_whose_env_hangs(train, tmp_path, monkeypatch, vectorization):
    monkeypatch.setattr(stop, "PATIENCE_SECONDS", 0.2)
    trainer = os.getpid()

    class Stuck(Launcher):
        def mark(self, action):
            if self.age == 50:
                os.kill(trainer, signal.SIGTERM)
                time.sleep(1000)
            return 0.0

    settings = f"env.vectorization={vectorization}", "env.num_envs=1", "eval.episodes=0"
    result = train(*settings, env=partial(Stuck, tmp_path))[1]
    assert result["status"] == "interrupted"
    assert checkpoint(result["run_dir"])["steps"] == result["steps"] > 30
    assert (tmp_path / "ends").exists()  # it was still closed
