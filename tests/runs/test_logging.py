import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.classic_control.cartpole import CartPoleVectorEnv

import softq_torch
from softq_torch.runs.scalar_table import ScalarTable
from tests.helpers import ROOT, stop_at
from tests.toys import Counter


def rows_of(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_csv_has_every_scalar_once_also_after_a_kill(train):
    published = {}

    def note(scalars):
        published.setdefault(scalars["step"], {}).update(scalars)
        return stop_at(200)(scalars) or resumed

    resumed, options = False, ("log.csv=true", "log.every_steps=50", "eval.every_steps=100")
    folder = Path(train(*options, callback=note)[1]["run_dir"])
    with (folder / "progress.csv").open("a") as file:
        file.write("250,1\n2")
    resumed = True
    _, result = softq_torch.fit(None, [f"resume={folder}"], note)
    rows = rows_of(folder / "progress.csv")
    assert [int(row["step"]) for row in rows] == list(published)
    for row, scalars in zip(rows, published.values(), strict=True):
        assert row["time/steps_per_second"] == str(scalars["time/steps_per_second"])
        assert row["eval/mean_return"] == str(scalars.get("eval/mean_return", ""))
    assert float(rows[-1]["final/mean_return"]) == result["final_eval"]["mean"]
    assert not list(Path(train()[1]["run_dir"]).glob("*.csv"))


def test_a_csv_that_cannot_be_written_catches_up(tmp_path):
    table = ScalarTable(path := tmp_path / "progress.csv", 0)
    table.add({"a": 1}, 1)
    path.unlink()
    path.mkdir()
    table.add({"a": 2}, 2)
    path.rmdir()
    table.add({"a": 3}, 3)
    assert path.read_text() == "step,a\n1,1\n2,2\n3,3\n"


class Reporting(Counter):
    def step(self, action):
        *result, _ = super().step(action)
        self.age = 1 if getattr(self, "age", 3) == 3 else self.age + 1
        return *result, {"age": np.int8(self.age), "parts": {"on": True}, "word": "x"}


class ReportingCarts(CartPoleVectorEnv):
    def step(self, action):
        *result, _ = super().step(action)
        return *result, {"age": self.steps * 0 + 2, "_age": np.arange(self.num_envs) > 0}


gym.register("Reporting-v0", Reporting, kwargs={"length": 3})
gym.register(
    "ReportingCarts-v0", gym.spec("CartPole-v1").entry_point, vector_entry_point=ReportingCarts
)


@pytest.mark.parametrize("form", ["sync", "subprocess"])
def test_numbers_from_info_are_logged_by_name(train, form, capsys):
    scalars = {}
    options = "log.info=[age,parts.on,word]", f"env.vectorization={form}", "total_steps=90"
    train("env.id=Reporting-v0", *options, callback=scalars.update)
    logged = {tag: value for tag, value in scalars.items() if tag.startswith("info")}
    assert logged == {
        "info/age": 2,
        "info_at_end/age": 3,
        "info/parts.on": 1,
        "info_at_end/parts.on": 1,
    }
    assert "no number at info['word']" in capsys.readouterr().err


def test_a_vector_envs_info_is_logged_too(train):
    scalars = {}
    options = "log.info=[age]", "env.vectorization=native"
    train("env.id=ReportingCarts-v0", *options, callback=scalars.update)
    assert (scalars["info/age"], scalars["info_at_end/age"]) == (2, 2)


def test_the_manuals_recipe_logs_to_weights_and_biases_offline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    for name in "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR":
        monkeypatch.setenv(name, str(tmp_path))
    page = (ROOT / "docs/dashboard.md").read_text("utf-8")
    recipe = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    subprocess.run([sys.executable, "-c", recipe], check=True, timeout=240)
    [result], [record] = (
        tmp_path.glob("outputs/*/result.json"),
        tmp_path.glob("wandb/offline*/*.wandb"),
    )
    score = json.loads(result.read_text())["final_eval"]["mean"]
    assert re.search(rb"eval/mean_return.{1,4}%d" % score, record.read_bytes(), re.DOTALL)
