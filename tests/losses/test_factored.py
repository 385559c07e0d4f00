"""A row for each dimension, against the list of all combinations."""

import itertools
from functools import partial

import pytest
import torch
import yaml

from softq_torch import losses
from softq_torch.config.keys import CONF_DIR
from softq_torch.losses import Steps

SIZES = 2, 3, 2
COMBINATIONS = torch.tensor(list(itertools.product(*map(range, SIZES))))
TARGETS = [yaml.safe_load(path.read_text()) for path in sorted((CONF_DIR / "target").iterdir())]


def listed(rows):
    return sum(rows[..., dimension, column] for dimension, column in enumerate(COMBINATIONS.T))


@pytest.fixture(params=[0, 0.3])
def case(request):
    draw = partial(torch.rand, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    q, prior = (3 * draw(7, 5, 3, 3)).requires_grad_(), draw(7, 5, 3, 3).log()
    prior[..., 0, 2] = prior[..., 2, 2] = -torch.inf  # the padding
    numbers = (draw(6, 5) * len(COMBINATIONS)).long()
    joint = Steps(numbers, draw(6, 5), draw(6, 5) < 0.15, draw(6, 5) < 0.15, -1 - draw(6, 5))
    return q, prior, request.param, joint._replace(actions=COMBINATIONS[numbers]), joint


def test_values_and_kl_are_sums_over_the_dimensions(case):
    q, prior, tau, _, _ = case
    for function in losses.soft_value, losses.kl_to_prior:
        expected = function(listed(q), tau, listed(prior))
        assert torch.allclose(function(q, tau, prior).sum(-1), expected)


@pytest.mark.parametrize("settings", TARGETS, ids=lambda settings: settings["_target_"][19:])
def test_targets_and_gradients_are_the_joint_ones(case, settings):
    q, prior, tau, factored, joint = case
    own = {name: value for name, value in settings.items() if name != "_target_"}
    target = partial(getattr(losses, settings["_target_"][19:]), gamma=0.9, tau=tau, **own)
    results = []
    for values, log_prior, steps in (q, prior, factored), (listed(q), listed(prior), joint):
        targets = target(values, steps, log_prior=log_prior)
        results.append((targets, *torch.autograd.grad(losses.td_loss(values, steps, targets), q)))
    assert all(torch.allclose(*pair) for pair in zip(*results, strict=True))
