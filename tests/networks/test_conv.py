import pytest
import torch

from softq_torch.networks import ConvNet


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
