import numpy as np
import pytest
import torch

from softq_torch import losses
from softq_torch.core.policy import AutoTemperature

Q = torch.tensor([[0.0, 1.0]])


def settled(low, high, progress=0.0):
    temperature = AutoTemperature(0.5, low, high)
    for _ in range(400):
        temperature.adapt(Q, torch.tensor(temperature.relative), None, 0.0, progress)
    return temperature.relative


def test_an_automatic_tau_reaches_its_target_kl():
    assert losses.kl_to_prior(Q, settled(0.01, 10)).item() == pytest.approx(np.log(2) / 2, rel=1e-3)


def test_it_stops_at_its_bounds_and_the_upper_one_falls_over_the_run():
    assert settled(2, 10) == pytest.approx(2)
    assert [settled(0.01, 0.09, p) for p in (0, 0.5, 1)] == pytest.approx([0.09, 0.03, 0.01])


def test_on_episodes_of_one_step_tau_follows_the_real_steps_errors(train, tmp_path):
    """Half of such a log's rows are fillers. The rewards are noise, with a median size of 0.67."""
    rng, logs = np.random.default_rng(0), []
    rows = "".join(f"0,{n % 2},{reward},1\n" for n, reward in enumerate(rng.normal(size=256)))
    (log := tmp_path / "log.csv").write_text(f"obs,action,reward,done\n{rows}")
    settings = "learner=offline", f"dataset={log}", "eval.held_out=0", "total_steps=30000"
    train(*settings, "learner.batch_size=16", callback=logs.append)
    # In a log of 256 steps, τ is one typical error.
    assert logs[-1]["policy/tau"] == pytest.approx(0.67, rel=0.25)
