import numpy as np
import pytest
import torch

from softq_torch.envs.collect.collector import Transition
from softq_torch.replay.buffer import SequenceBuffer
from softq_torch.replay.sampler import Sampler

CPU, ENVS, LENGTH = torch.device("cpu"), 2, 3


def filled(rows, steps, needed=None):
    """Each reward is its step's number, but for three that are huge."""
    buffer = SequenceBuffer({"obs": ((), "float32")}, rows, ENVS, 0, needed=needed)
    zeros, never = np.zeros(ENVS), np.zeros(ENVS, bool)
    for t in range(steps):
        rewards = np.array([t, 1e6 if t in (steps - 1, steps - 30, steps - 299) else t])
        seen, after = {"obs": zeros + t}, {"obs": zeros + t + 1}
        buffer.add(Transition(seen, zeros, zeros, rewards, never, never, ~never, after))
    return buffer


@pytest.mark.parametrize("recency", [0, 2])
def test_large_errors_come_in_every_batch_and_the_weighted_mean_is_unchanged(recency):
    buffer = filled(rows=300, steps=400)
    sampler, means, largest = Sampler(buffer, 8, LENGTH, recency), [], []
    for _ in range(4000):
        batch, weights = sampler.draw(CPU)
        sampler.note(batch, batch.steps.rewards)
        means.append((batch.steps.rewards.numpy() * weights).mean())
        largest.append(batch.steps.rewards.max().item())
    plain = buffer.sample(400_000, LENGTH, CPU, recency).steps.rewards.numpy()
    assert np.mean(means[1000:]) == pytest.approx(plain.mean(), rel=0.05)
    assert np.mean(np.array(largest[1000:]) == 1e6) > 0.85


@pytest.mark.parametrize("steps", [5, 30, 100])
def test_a_buffer_grows_as_far_as_it_must_and_holds_what_a_whole_one_would(steps):
    grown, whole, loaded = filled(60, steps, needed=8), filled(60, steps), filled(60, 0, needed=8)
    loaded.load_state_dict(grown.state_dict())
    assert min(steps + 1, 60) <= grown.rows <= min(max(1.3 * steps, 9), 60)
    for buffer in grown, loaded:
        assert buffer.oldest == whole.oldest
        found, expected = (b.read(b.oldest, b.head) for b in (buffer, whole))
        np.testing.assert_equal(found, expected)
