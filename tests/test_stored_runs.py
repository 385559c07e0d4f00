"""The fixtures are never written again: they stand for what users have stored."""

import io
import json
import lzma
import shutil
import tarfile
from functools import cache

import numpy as np
import pytest
import torch

import softq_torch
from softq_torch.support.files import FORMAT_VERSION
from tests.fixtures.write_kinds import KINDS
from tests.helpers import ROOT, checkpoint

FIXTURES = sorted(path.parent for path in ROOT.glob("tests/fixtures/**/expected.json"))


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_a_stored_run_gives_the_same_q_values_and_resumes(fixture, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)  # the offline run names its data from there
    run_dir = shutil.copytree(fixture / "run", tmp_path / "run")
    expected = json.loads((fixture / "expected.json").read_text())

    def q_values(path):
        return softq_torch.load(path).q_values(expected["observation"], expected.get("mask"))

    for name, stored in expected["q_values"].items():
        assert q_values(run_dir / "checkpoints" / name) == pytest.approx(stored, abs=1e-5)
    stored = checkpoint(run_dir)
    before = json.loads((run_dir / "result.json").read_text())
    after = softq_torch.fit(None, [f"resume={run_dir}"])[1]
    assert (before["status"], after["status"]) == ("interrupted", "finished")
    assert after["evals"][: len(before["evals"])] == before["evals"]
    assert ("under today's training rules" in capsys.readouterr().err) == (
        stored["format_version"] < FORMAT_VERSION
    )
    assert after["steps"] >= stored["config"]["total_steps"]
    assert q_values(run_dir) != pytest.approx(expected["q_values"]["last.pt"], abs=1e-5)


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_a_stored_run_comes_back_with_its_weights_replay_and_counters(
    fixture, tmp_path, monkeypatch
):
    monkeypatch.chdir(ROOT)
    run_dir = shutil.copytree(fixture / "run", tmp_path / "run")
    before, q_values = checkpoint(run_dir), softq_torch.load(run_dir).q_values
    expected = json.loads((fixture / "expected.json").read_text())
    state = expected["observation"], expected.get("mask")
    replay, answers = stored_replay(run_dir, before), q_values(*state)
    softq_torch.fit(None, {"resume": run_dir, "total_steps": before["steps"]})
    after = checkpoint(run_dir)
    assert (after["format_version"], after["steps"]) == (FORMAT_VERSION, before["steps"])
    assert softq_torch.load(run_dir).q_values(*state) == pytest.approx(answers, abs=1e-5)
    if "update" in (learner := before["training"]["learner"]):
        assert after["training"]["learner"]["update"]["count"] == learner["update"]["count"] > 0
    kept = stored_replay(run_dir, after)
    assert all(torch.equal(kept[name], array) for name, array in replay.items())


def stored_replay(run_dir, last):
    if not last["replay_file"]:
        return {}
    arrays = checkpoint(run_dir, last["replay_file"])["replay"]["buffer"]["arrays"]
    return {name: array for name, array in arrays.items() if name != "truncated"}


@pytest.mark.parametrize("name", ["staged", "things", "game"])
def test_a_stored_policy_of_each_kind_gives_the_answers_that_it_gave(name):
    folder = ROOT / "tests/fixtures/format_4/policies"
    stored = json.loads((folder / "answers.json").read_text())[name]
    policy = softq_torch.load(folder / f"{name}.pt")
    assert np.ravel(policy.act(**stored["given"])) == pytest.approx(stored["action"])
    assert policy.q_values(**stored["given"])[:3] == pytest.approx(stored["q"], abs=1e-3)


@cache
def kinds_of(version):
    return lzma.decompress((ROOT / f"tests/fixtures/format_{version}/kinds.tar.xz").read_bytes())


@pytest.mark.parametrize(
    ("version", "kind"),
    [(v, kind) for kind, (first, _) in KINDS.items() for v in range(first, FORMAT_VERSION + 1)],
)
def test_each_learner_and_head_of_each_format_opens_plays_and_resumes(
    version, kind, tmp_path, monkeypatch
):
    monkeypatch.chdir(ROOT)
    with tarfile.open(fileobj=io.BytesIO(kinds_of(version))) as files:
        own = [member for member in files if member.name.startswith(f"{kind}/")]
        files.extractall(tmp_path, own, filter="data")
    run_dir, answers = tmp_path / kind / "run", (tmp_path / kind / "answers.json").read_text()
    given, before = (answers := json.loads(answers))["given"], checkpoint(run_dir)
    for name in "best.pt", "last.pt":
        policy = softq_torch.load(run_dir / "checkpoints" / name)
        q_values = policy.q_values(**given).ravel()[:20]
        assert q_values == pytest.approx(answers[name]["q"], rel=1e-5, abs=1e-5)
        assert np.ravel(policy.act(**given)) == pytest.approx(answers[name]["action"])

    updates = json.loads((run_dir / "result.json").read_text())["updates"]
    result = softq_torch.fit(None, {"resume": run_dir})[1]
    after = checkpoint(run_dir)
    assert result["status"] == "finished"
    assert result["steps"] >= before["config"]["total_steps"] > before["steps"]
    assert 1.5 * updates < result["updates"] < 3 * updates
    weights = before["policy"]["weights"], after["policy"]["weights"]
    trained = [name for name in weights[0] if name.startswith("network.")]
    assert not all(torch.equal(weights[0][name], weights[1][name]) for name in trained)
