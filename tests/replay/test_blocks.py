import numpy as np
import pytest

from softq_torch.replay import blocks
from softq_torch.replay.buffer import SequenceBuffer
from softq_torch.replay.dataset import Dataset


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_BYTES", 100)


def table():
    return np.arange(150).reshape(50, 3).copy()


@pytest.mark.parametrize("shared", [False, True])
def test_inserting_and_selecting_agree_with_numpy(shared):
    arrays, before = {"x": table()}, np.array([0, 0, 4, 7, 8, 49, 50, 50])
    held = arrays["x"] if shared else table()
    blocks.insert(arrays, "x", before, -table()[:8])
    expected = np.insert(table(), before, -table()[:8], 0)
    assert np.array_equal(arrays["x"], expected)
    assert np.array_equal(held, table())
    kept = np.arange(58) % 3 > 0
    blocks.select(arrays, "x", kept)
    assert np.array_equal(arrays["x"], expected[kept])


def test_an_offline_buffer_shares_the_data_and_pads_it_with_filler():
    steps = {"actions": np.array([1, 1, 0]), "valid": np.array([True, True, False])}
    dataset = Dataset("log", {"obs": np.float32([[1], [2], [3]])}, steps)
    buffer = SequenceBuffer.holding(dataset, {"obs": ((1,), "float32")}, seed=0, margin=2)
    observations, steps = buffer.read(0, 7)
    assert observations["obs"].ravel().tolist() == [0, 0, 1, 2, 3, 0, 0, 0]
    assert steps["valid"].ravel().tolist() == [0, 0, 1, 1, 0, 0, 0]
    assert np.shares_memory(buffer.state_dict()["arrays"]["obs"], dataset.observations["obs"])
