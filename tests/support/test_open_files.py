"""Windows's rule, imposed here: a file that is open or mapped cannot be replaced or deleted."""

import os
import threading
from pathlib import Path

import psutil
import pytest
import torch

from softq_torch import UserError
from softq_torch.support import files, storage
from tests.helpers import stop_at


@pytest.fixture(autouse=True)
def like_windows(monkeypatch):
    def refusing(function):
        def call(*paths, **options):
            process = psutil.Process()
            in_use = {item.path for item in (*process.open_files(), *process.memory_maps())}
            if in_use & set(map(str, paths)):
                raise PermissionError(13, "Access is denied")
            return function(*paths, **options)

        return call

    monkeypatch.setattr(os, "replace", refusing(os.replace))
    monkeypatch.setattr(os, "unlink", refusing(os.unlink))


@pytest.fixture
def path(tmp_path):
    storage.save({"values": torch.tensor([1])}, tmp_path / "last.pt")
    return tmp_path / "last.pt"


def test_a_save_waits_for_a_reader(path):
    with path.open("rb") as reader:
        threading.Timer(0.3, reader.close).start()
        storage.save({"values": torch.tensor([2])}, path)
        assert reader.closed
    assert storage.load(path)["values"] == 2


def test_a_file_that_stays_mapped_is_named_and_left_intact(path, monkeypatch):
    monkeypatch.setattr(files, "_SECONDS_FOR_READERS", 0.05)
    monkeypatch.setattr(files, "_SECONDS_TO_REMOVE", 0.05)
    mapped = storage.load(path, mapped=True)
    with pytest.raises(UserError, match="another program keeps it open"):
        storage.save({"values": torch.tensor([2])}, path)
    files.discard(path)
    assert storage.load(path)["values"] == 1
    del mapped
    files.discard(path)
    assert not list(path.parent.iterdir())


def test_a_resumed_run_lets_go_of_its_mapped_replay(train):
    run_dir = train("total_steps=90", "log.every_steps=30", callback=stop_at(60))[1]["run_dir"]
    assert train(f"resume={run_dir}", "total_steps=90")[1]["status"] == "finished"
    assert len(list(Path(run_dir).glob("checkpoints/replay-*"))) == 1
