import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from softq_torch.core.optimizer import Optimizer, descend, orthogonalize
from tests.helpers import built_learner, toy

LR, MAX_NORM = 0.01, 0.5


def layers():
    torch.manual_seed(0)
    sizes = (4, 32), (32, 48), (48, 32), (32, 48), (48, 2)
    return nn.Sequential(*(nn.Linear(*size) for size in sizes), nn.LayerNorm((32, 32)))


def changes_beside_torch(muon, bfloat16=False):
    """Return how far each parameter moves with ours and with torch.optim, on the same gradients."""
    start = layers()
    ours, theirs = copy.deepcopy(start), copy.deepcopy(start)
    optimizer = Optimizer(ours, MAX_NORM, muon, bfloat16)
    hidden = [layer.weight for layer in theirs[1:4]] if muon else []
    others = [p for p in theirs.parameters() if not any(p is matrix for matrix in hidden)]
    references = [torch.optim.Adam(others, lr=LR, betas=(0.9, 0.99), eps=1e-11)]
    if muon:
        settings = {"momentum": 0.9, "ns_steps": 3, "adjust_lr_fn": "match_rms_adamw"}
        references.append(torch.optim.Muon(hidden, lr=2 * LR, weight_decay=0, **settings))
    for count, size in enumerate([1.0, 1e-3, 0.1, 1e-4], start=1):
        for own, other in zip(ours.parameters(), theirs.parameters(), strict=True):
            other.grad = size * torch.randn(own.shape)
            own.grad = other.grad.clone()
        loss = sum((p * p.grad).sum() for p in optimizer.parameters)
        [norm] = descend(loss, torch.tensor(optimizer.rates(LR, count)), optimizer)
        expected = nn.utils.clip_grad_norm_(theirs.parameters(), MAX_NORM)
        assert norm.item() == pytest.approx(expected.item(), rel=1e-4)
        for reference in references:
            reference.step()
    triples = zip(start.parameters(), ours.parameters(), theirs.parameters(), strict=True)
    return [(own - first, other - first) for first, own, other in triples]


def test_adam_matches_torch_with_a_clipped_norm():
    for ours, theirs in changes_beside_torch(muon=False):
        assert (ours - theirs).norm() < 1e-3 * theirs.norm()


@pytest.mark.parametrize("bfloat16", [False, True])
def test_muon_matches_torch_on_the_hidden_matrices_and_leaves_the_rest_to_adam(bfloat16):
    for ours, theirs in changes_beside_torch(muon=True, bfloat16=bfloat16):
        assert (ours - theirs).norm() < 0.05 * theirs.norm()  # torch's Muon works in bfloat16


@given(st.integers(1, 40), st.integers(1, 40), st.integers(-6, 6), st.integers(0, 1000))
def test_orthogonalizing_applies_the_polynomial_to_the_singular_values(rows, columns, power, seed):
    generator = torch.Generator().manual_seed(seed)
    matrices = 10.0**power * torch.randn(2, rows, columns, generator=generator, dtype=torch.float64)
    left, values, right = torch.linalg.svd(matrices, full_matrices=False)
    values = values / values.norm(dim=1, keepdim=True)
    for _ in range(3):
        values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
    expected = left * values[:, None] @ right
    assert torch.allclose(orthogonalize(matrices, torch.float64), expected, atol=1e-9)


def test_a_wide_matrix_takes_the_same_steps_through_its_gram():
    torch.manual_seed(0)
    matrices = torch.randn(2, 32, 200) * torch.logspace(0, -4, 32)[:, None]
    expected = orthogonalize(matrices.double(), torch.float64).float()
    assert torch.allclose(orthogonalize(matrices, torch.float32), expected, atol=1e-4)


def test_every_weight_is_aligned_and_the_stored_state_has_no_gaps():
    module = layers()
    optimizer = Optimizer(module, MAX_NORM, muon=True)
    assert not any(parameter.data_ptr() % 64 for parameter in module.parameters())
    expected = torch.cat([parameter.flatten() for parameter in optimizer.parameters])
    assert torch.equal(optimizer.state_dict()["weights"], expected)


def test_no_gradient_moves_nothing():
    optimizer = Optimizer(layers(), MAX_NORM, muon=True)
    before = optimizer.weights.clone()
    optimizer.step(
        map(torch.zeros_like, optimizer.parameters), torch.tensor(optimizer.rates(LR, 1))
    )
    assert torch.equal(optimizer.weights, before)


@pytest.mark.parametrize(
    "overrides",
    [["prior=ema"], ["prior=cloned"], ["experiment=minatar"], toy("Spaces", observations="nested")],
    ids=" ".join,
)
def test_the_average_follows_each_weight_although_muon_reorders_them(overrides):
    settings = "learner.average_rate=1", "learner.warmup_steps=0"
    with built_learner(*overrides, *settings) as (learner, parts):
        while learner.updates < 2:
            learner.advance()
        pairs = zip(learner.policy.parameters(), parts.agent.parameters(), strict=True)
        assert all(torch.equal(average, trained) for average, trained in pairs)
