"""Fully connected networks."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor, nn

from softq_torch.networks.inputs import Features, InputShape, flattened, shapes_of, tensors_of
from softq_torch.support.ranges import Count


class MLP(nn.Module):
    """LayerNorm before each ReLU keeps bootstrapping stable with no target network."""

    def __init__(
        self, input_shape: InputShape, num_outputs: int, hidden_sizes: Sequence[Count]
    ) -> None:
        super().__init__()
        width = sum(map(math.prod, shapes_of(input_shape)))
        self.hidden = nn.Sequential()
        for size in hidden_sizes:
            self.hidden.extend([nn.Linear(width, size), nn.LayerNorm(size), nn.ReLU(inplace=True)])
            width = size
        self.output = output_layer(width, num_outputs)

    def forward(self, features: Features) -> Tensor:
        hidden = self.hidden(flattened(tensors_of(features)))
        # Not by the dtype: on a GPU, autocast gives LayerNorm's output in float32.
        if not _is_autocasting(hidden.device.type):
            return self.output(hidden)
        # Three digits cannot tell apart the values of neighbouring states.
        with without_autocast(hidden.device.type):
            return self.output(hidden.float())


def output_layer(inputs: int, outputs: int) -> nn.Linear:
    """Its outputs start near 0, so that the policy starts close to the prior."""
    layer = nn.Linear(inputs, outputs)
    with torch.no_grad():
        layer.weight.mul_(0.1)
        layer.bias.zero_()
    return layer


def without_autocast(device_type: str) -> AbstractContextManager[object]:
    """Not every device has autocast."""
    is_on = _is_autocasting(device_type)
    return torch.autocast(device_type, enabled=False) if is_on else nullcontext()


def _is_autocasting(device_type: str) -> bool:
    return torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type)
