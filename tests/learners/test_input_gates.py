import numpy as np
import torch

from softq_torch.learners.input_gates import _closing
from tests.helpers import checkpoint
from tests.hidden import Haystack


def test_the_gates_close_on_noise_and_the_one_useful_input_is_learned(train):
    settings = "env.num_envs=16", "learner.batch_size=16", "learner.sequence_length=16"
    policy, result = train(*settings, "total_steps=16000", env=Haystack)
    gates = checkpoint(result["run_dir"])["policy"]["weights"]["gates"]
    assert (gates[-1], gates[:-1].max() < 0.3) == (1, True)
    rows = np.random.default_rng(0).standard_normal((200, 40), np.float32)
    assert np.mean(policy.act_batch(rows) == (rows[:, -1] > 0)) > 0.93


def test_a_learned_input_is_not_closed_while_noise_has_the_widest_gate():
    gates, deviations = torch.tensor([1.0, 0.3, 0.3]), torch.tensor([0.2, 1.0, 0.1])
    widest, learned, noise = _closing(gates, torch.zeros(3), deviations)
    assert learned < widest < noise


def test_few_inputs_have_no_gates(train):
    assert "gates" not in checkpoint(train()[1]["run_dir"])["policy"]["weights"]
