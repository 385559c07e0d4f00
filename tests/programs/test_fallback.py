"""The tape leans on PyTorch's private parts. A run does not."""

import sys

import pytest
import torch

from softq_torch.programs import tape
from tests.helpers import same_weights


def gone(*arguments):
    raise AttributeError("no such private part")


@pytest.mark.parametrize(
    "damage",
    [
        lambda patch: patch.setitem(sys.modules, tape.__name__, None),
        lambda patch: patch.setattr(tape, "_memory", gone),
        lambda patch: patch.setitem(tape._QUICK, "aten.lerp_", gone),
        lambda patch: patch.setitem(tape._QUICK, "aten.sub", torch.add),
    ],
    ids=["importing", "recording", "playing, half-way through an update", "wrong results"],
)
def test_where_the_tape_fails_the_run_says_so_and_learns_the_same(
    train, monkeypatch, capsys, damage
):
    sound = train()[1]["run_dir"]
    assert "Recording" not in capsys.readouterr().err
    damage(monkeypatch)
    assert same_weights(sound, train()[1]["run_dir"])
    assert capsys.readouterr().err.count("Recording the update failed") == 1
