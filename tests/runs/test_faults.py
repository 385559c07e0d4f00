import json
import os
import resource

import numpy as np
import pytest
import torch

import softq_torch
from softq_torch import UserError
from tests.helpers import checkpoint, toy


@pytest.mark.parametrize(
    ("fault", "message"),
    [("nan_observation", "observation .*nan"), ("inf_reward", "reward, inf")],
)
def test_a_bad_number_is_named_and_the_earlier_checkpoint_stays(train, tmp_path, fault, message):
    settings = "checkpoint.every_steps=100", "env.restarts=5", f"hydra.run.dir={tmp_path}"
    with pytest.raises(UserError, match=rf"Env 0 of .*ToyFaulty.* {message}, at step 180"):
        train(*toy("Faulty", fault=fault, at=60), *settings)
    assert checkpoint(tmp_path)["steps"] == 102
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "interrupted"


@pytest.mark.parametrize("lr", [1e6, 1e30])
def test_divergence_stops_the_run_with_advice_and_keeps_the_good_checkpoint(train, capsys, lr):
    policy, result = train(f"learner.lr={lr}", "checkpoint.every_steps=3")
    assert result["status"] == "diverged"
    assert "learner.lr" in capsys.readouterr().err
    assert np.abs(policy.q_values(np.zeros(4))).max() < 100


def test_a_full_disk_is_named_and_the_run_resumes_afterwards(train, tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill_the_disk(scalars):
        if scalars["step"] > 150:
            resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))

    settings = "checkpoint.every_steps=100", "log.every_steps=20", f"hydra.run.dir={tmp_path}"
    try:
        with pytest.raises(UserError, match=r"Cannot write .*last\.pt: File too large"):
            train(*settings, callback=fill_the_disk)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert 100 <= checkpoint(tmp_path)["steps"] < 110
    assert not list(tmp_path.rglob("*.partial"))
    assert softq_torch.fit(overrides={"resume": tmp_path})[1]["status"] == "finished"


class MakesAFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_a_damaged_foreign_or_newer_checkpoint_is_explained_and_runs_nothing(train, tmp_path):
    good, path = checkpoint(train()[1]["run_dir"]), tmp_path / "other.pt"
    calling = {"_target_": "os.mkdir", "path": str(tmp_path / "ran")}
    blueprint = good["policy"]["blueprint"] | {"prior": calling}
    for content, message in [
        ({"weights": torch.ones(1)}, "another program"),
        (good | {"format_version": 99}, "format version 99, newer"),
        (good | {"steps": MakesAFolder(tmp_path / "ran")}, "not a softq_torch checkpoint"),
        (good | {"policy": good["policy"] | {"blueprint": blueprint}}, "must be a subclass"),
    ]:
        torch.save(content, path)
        with pytest.raises(UserError, match=message):
            softq_torch.load(path)
    assert not (tmp_path / "ran").exists()
    torch.save(good, path)
    for size in 0, 10, path.stat().st_size // 2:
        (tmp_path / "cut.pt").write_bytes(path.read_bytes()[:size])
        with pytest.raises(UserError, match="truncated"):
            softq_torch.load(tmp_path / "cut.pt")
