import pytest
import torch

from softq_torch.networks import MLP, ConvNet
from softq_torch.networks.conv import _Pooled


def features(network, images):
    network.mlp = torch.nn.Identity()
    return network(images)


def test_pooled_features_see_a_pattern_alike_wherever_it_is():
    torch.manual_seed(0)
    images = torch.zeros(3, 2, 15, 15)
    images[0, 0, 5, 5] = images[0, 1, 5, 6] = 1
    images[1] = images[0].roll((3, 2), dims=(1, 2))
    images[2] = images[0].flip(0)
    found = features(ConvNet((2, 15, 15), 1, pooled_channels=8), images)
    (here, moved, other), flattened = found[:, -8:], found[:, :-8]
    assert torch.allclose(here, moved, atol=1e-3)
    assert not torch.allclose(here, other, atol=0.1)
    assert not torch.allclose(flattened[0], flattened[1], atol=0.1)


@pytest.mark.parametrize(
    ("shape", "added"), [((1, 3, 3), 64), ((2, 4, 30), 64), ((4, 10, 10), 64), ((3, 16, 16), 0)]
)
def test_only_small_images_get_pooled_features_unasked(shape, added):
    images = torch.rand(2, *shape)
    without = features(ConvNet(shape, 1), images)
    chosen = features(ConvNet(shape, 1, pooled_channels=None), images)
    assert chosen.shape[1] == without.shape[1] + added


def test_the_pooled_kernels_gradient_is_the_convolutions_own():
    torch.manual_seed(0)
    pooled, values = _Pooled(5, 6, 7, 4), torch.randn(9, 5, 6, 7, requires_grad=True)
    weight, upstream = pooled.convolution.weight, torch.randn(9, 4)
    plain = pooled.convolution(values).amax((2, 3)) * pooled._gain
    both = (torch.autograd.grad(x, [weight, values], upstream) for x in (pooled(values), plain))
    for ours, expected in zip(*both, strict=True):
        assert torch.allclose(ours, expected, atol=1e-4)


def test_under_a_gpus_autocast_the_q_values_stay_in_float32(monkeypatch):
    """A GPU's autocast gives LayerNorm's output in float32, and a CPU's does not."""
    layer_norm = torch.nn.functional.layer_norm
    monkeypatch.setattr(torch.nn.functional, "layer_norm", lambda *a: layer_norm(*a).float())
    with torch.autocast("cpu", torch.bfloat16):
        assert MLP((4,), 2, [8])(torch.ones(3, 4)).dtype == torch.float32
