import io
import json
from pathlib import Path

import gymnasium as gym
import imageio_ffmpeg
import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import softq_torch
from softq_torch import UserError
from softq_torch.evaluate import EvaluateArguments, evaluate
from tests import toys
from tests.helpers import checkpoint, same_weights, toy


def test_a_run_leaves_its_files(train):
    _, result = train("eval.every_steps=100", "seed=4")
    folder = Path(result.pop("run_dir"))
    assert json.loads((folder / "result.json").read_text()) == {"format_version": 1, **result}
    assert (result["status"], result["env_id"], result["seed"]) == ("finished", "CartPole-v1", 4)
    assert 300 <= result["steps"] < 303
    # The interval is no multiple of the three envs.
    assert [entry["step"] // 100 for entry in result["evals"]] == [1, 2, 3]
    assert result["evals"][-1]["mean"] == result["final_eval"]["mean"]
    assert 0 < result["evals"][0]["train_seconds"] < result["train_seconds"]
    assert checkpoint(folder)["format_version"] == 7
    assert checkpoint(folder, "best.pt")["score"] == max(entry["mean"] for entry in result["evals"])
    assert {path.name for path in (folder / ".hydra").iterdir()} == {
        "config.yaml",
        "hydra.yaml",
        "overrides.yaml",
    }
    assert len(list((folder / "checkpoints").iterdir())) == 3


@pytest.mark.parametrize("env", [[], toy("Unseeded")])
def test_the_seed_alone_decides_the_weights_whatever_is_evaluated_and_logged(train, env):
    quiet = train(*env, "seed=0", "eval.every_steps=0", "log.every_steps=0")[1]
    busy = train(*env, "seed=0", "eval.every_steps=50", "log.every_steps=20", "eval.greedy=false")[
        1
    ]
    assert len(quiet["evals"]) == 1
    assert same_weights(quiet["run_dir"], busy["run_dir"])
    assert not same_weights(quiet["run_dir"], train(*env, "seed=1")[1]["run_dir"])


def test_evaluation_does_not_favour_short_episodes(train):
    """Episodes last 1 or 30 steps with equal chance, and the returns are 1 and 465."""
    score = train(*toy("Counter", length=0), "eval.episodes=403")[1]["final_eval"]
    assert score["episodes"] == 403
    assert score["mean"] == pytest.approx(233, abs=30)


def test_evaluation_of_an_endless_env_stops_at_the_cap_and_says_so(train, capsys):
    score = train(*toy("Counter", end="never"), "eval.max_episode_steps=10")[1]["final_eval"]
    assert score["mean"] == sum(range(11))
    assert "with no end, stopped at eval.max_episode_steps" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("overrides", "warned"),
    [
        (["target=n_step"], True),
        (["target=lambda_return", "behavior=uniform"], True),
        (["target=lambda_return", "behavior=boltzmann"], False),
        (["behavior=uniform"], False),
    ],
)
def test_an_on_policy_target_warns_under_another_behavior(train, capsys, overrides, warned):
    train(*overrides)
    assert ("biased" in capsys.readouterr().err) == warned


def test_videos_go_to_tensorboard_and_to_mp4_with_no_display(train, tmp_path, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    run_dir = train("eval.video=true")[1]["run_dir"]
    [image] = EventAccumulator(run_dir).Reload().Images("eval/video")
    assert Image.open(io.BytesIO(image.encoded_image_string)).n_frames > 5
    evaluate(EvaluateArguments(run=run_dir, episodes=1, video=tmp_path / "film.mp4"))
    assert imageio_ffmpeg.count_frames_and_secs(tmp_path / "film.mp4")[0] > 5
    with pytest.raises(UserError, match="render"):
        train(*toy("Counter"), "eval.video=true")


def test_a_video_that_cannot_be_drawn_costs_one_warning(train):
    class Blind(toys.Counter):
        metadata, render_mode = {"render_modes": ["rgb_array"]}, "rgb_array"

        def render(self):
            raise RuntimeError("no OpenGL")

    _, result = train("eval.video=true", "eval.every_steps=100", env=Blind)
    assert result["status"] == "finished"
    assert sum("no OpenGL" in own for own in result["warnings"]) == 1


def test_the_default_config_learns_cartpole(tmp_path):
    def until_good(scalars):
        return scalars.get("eval/mean_return", 0) < 400

    overrides = {"hydra.run.dir": tmp_path, "eval.every_steps": 5000, "eval.episodes": 5}
    assert softq_torch.fit(overrides=overrides, callback=until_good)[1]["evals"][-1]["mean"] >= 400


def test_fit_takes_a_factory_and_leaves_the_process_as_it_was(train):
    torch.manual_seed(1)
    np.random.seed(1)
    expected = torch.rand(1), np.random.rand()
    torch.manual_seed(1)
    np.random.seed(1)
    policy, result = train(
        "threads=2", "network._target_=tests.toys.TinyNetwork", "network.width=5", env=toys.Counter
    )
    assert (torch.rand(1), np.random.rand()) == expected
    assert torch.get_num_threads() == 1
    assert result["final_eval"]["mean"] == 6
    assert policy.act([0.0]) in gym.spaces.Discrete(2)
    with pytest.raises(ValueError, match=r"shape \(2, 1\), but this policy takes \(1,\)"):
        policy.act(np.zeros((2, 1)))
    with pytest.raises(UserError, match="factory"):
        softq_torch.fit(overrides={"resume": result["run_dir"], "total_steps": 400})
