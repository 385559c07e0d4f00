import numpy as np
import pytest
import torch

from softq_torch import losses
from softq_torch.agent.temperature import AutoTemperature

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
    assert [settled(0.01, 0.05, p) for p in (0, 0.5, 1)] == pytest.approx([0.05, 0.03, 0.01])
