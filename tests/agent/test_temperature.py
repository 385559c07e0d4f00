import numpy as np
import pytest
import torch

from softq_torch import losses
from softq_torch.agent.temperature import AutoTemperature


def test_an_automatic_tau_reaches_its_target_kl_or_stops_at_a_bound():
    q = torch.tensor([[0.0, 1.0]])
    for bounds, reached in ((0.01, 10), True), ((2, 10), False):
        temperature = AutoTemperature(0.5, *bounds, torch.device("cpu"))
        for _ in range(400):
            temperature.adapt(q, temperature.tau(1.0), None)
        if reached:
            assert losses.kl_to_prior(q, temperature.tau(1.0)).item() == pytest.approx(
                np.log(2) / 2, rel=1e-3
            )
        else:
            assert temperature.tau(1.0).item() == pytest.approx(2)
