"""The fixtures are never written again: they stand for what users have stored."""

import json
import shutil

import pytest

import softq_torch
from tests.helpers import ROOT

FIXTURES = sorted(path.parent for path in ROOT.glob("tests/fixtures/**/expected.json"))


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_a_stored_run_gives_the_same_q_values_and_resumes(fixture, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)  # the offline run names its data from there
    run_dir = shutil.copytree(fixture / "run", tmp_path / "run")
    expected = json.loads((fixture / "expected.json").read_text())

    def q_values(path):
        return softq_torch.load(path).q_values(expected["observation"], expected.get("mask"))

    for name, stored in expected["q_values"].items():
        assert q_values(run_dir / "checkpoints" / name) == pytest.approx(stored, abs=1e-5)
    before = json.loads((run_dir / "result.json").read_text())
    after = softq_torch.fit(None, [f"resume={run_dir}"])[1]
    assert (before["status"], after["status"]) == ("interrupted", "finished")
    assert after["evals"][: len(before["evals"])] == before["evals"]
    assert q_values(run_dir) == pytest.approx(expected["q_values_when_finished"], rel=0.05)
