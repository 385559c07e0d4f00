import numpy as np
import pytest
import torch

from softq_torch import losses
from softq_torch.agent.temperature import AutoTemperature, EndingGuard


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


@pytest.mark.parametrize(("ending_pays", "cost"), [(None, np.inf), (-1000.0, np.inf), (5.0, 0.05)])
def test_the_guard_keeps_the_kl_from_making_an_end_attractive(ending_pays, cost):
    """Going on is worth about 10, so with an end at 5 the KL may cost (1 − γ)·5 a step."""
    cpu, q = torch.device("cpu"), torch.tensor([9.0, 10.0]).expand(2, 1, 2)
    ends = torch.tensor([[ending_pays is not None]])
    steps = losses.Steps(ends.long(), torch.tensor([[ending_pays or 0.0]]), ends, ~ends)
    free, guarded = (AutoTemperature(0.5, 1e-3, 10, cpu, g) for g in (None, EndingGuard(0.99, cpu)))
    for temperature in [free, guarded] * 300:
        temperature.adapt(q, temperature.tau(1.0), None, steps)
    paid = [(t.tau(1.0) * losses.kl_to_prior(q, t.tau(1.0)).mean()).item() for t in (free, guarded)]
    assert paid[0] > 0.1
    assert paid[1] == pytest.approx(min(paid[0], cost), rel=0.1)
