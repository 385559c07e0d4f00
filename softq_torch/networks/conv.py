"""Convolutions for each image, then an MLP over everything."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from softq_torch.errors import UserError
from softq_torch.networks.inputs import (
    Features,
    InputShape,
    Shape,
    flattened,
    shapes_of,
    tensors_of,
)
from softq_torch.networks.mlp import MLP
from softq_torch.support.ranges import Count, Natural

Layers = Sequence[tuple[Count, Count, Count]]  # channels, kernel size and stride of each

_NATURE = ((32, 8, 4), (64, 4, 2), (64, 3, 1))
_MEDIUM = ((16, 4, 2), (32, 3, 2))
_SMALL = ((16, 3, 1),)


class ConvNet(nn.Module):
    """What is left as ``None`` is chosen from the input. With no image this is an MLP."""

    def __init__(
        self,
        input_shape: InputShape,
        num_outputs: int,
        layers: Layers | None = None,
        hidden_sizes: Sequence[Count] | None = None,
        pooled_channels: Natural | None = 0,
    ) -> None:
        super().__init__()
        shapes = shapes_of(input_shape)
        encoders = [_Encoder(shape, layers, pooled_channels) for shape in shapes]
        self.encoders = nn.ModuleList(encoders)
        if hidden_sizes is None:
            side = max(min(shape[1:], default=0) for shape in shapes)
            hidden_sizes = (512,) if side >= 36 else (128,) if side else (64, 64, 64)
        self.mlp = MLP((sum(encoder.width for encoder in encoders),), num_outputs, hidden_sizes)

    def forward(self, features: Features) -> Tensor:
        pairs = zip(self.encoders, tensors_of(features), strict=True)
        return self.mlp(flattened([encoder(tensor) for encoder, tensor in pairs]))


class _Encoder(nn.Module):
    """Convolutions for an image, and nothing for a vector."""

    def __init__(self, shape: Shape, layers: Layers | None, pooled_channels: int | None) -> None:
        super().__init__()
        self.convolutions, self.norms = nn.ModuleList(), nn.ModuleList()
        if len(shape) == 1:
            self.width = shape[0]
            return
        channels, height, width = shape
        side = min(height, width)
        layers = layers or (_NATURE if side >= 36 else _MEDIUM if side >= 16 else _SMALL)
        if pooled_channels is None:
            pooled_channels = 0 if side >= 16 else 64
        for outputs, kernel, stride in layers:
            if kernel > min(height, width):
                raise UserError(
                    f"network.layers={[list(layer) for layer in layers]} leaves nothing of a "
                    f"{shape[1]}×{shape[2]} image. Use smaller kernels, or network=auto."
                )
            self.convolutions.append(nn.Conv2d(channels, outputs, kernel, stride))
            height, width = (height - kernel) // stride + 1, (width - kernel) // stride + 1
            channels = outputs
            self.norms.append(nn.LayerNorm([height, width, channels]))
        self.width = channels * height * width
        self.pooled = _Pooled(channels, height, width, pooled_channels) if pooled_channels else None
        self.width += pooled_channels

    def forward(self, values: Tensor) -> Tensor:
        if values.dim() == 2:
            return values
        # Channels last in memory is the fast layout, and makes each permutation a mere view.
        values = values.permute(0, 2, 3, 1).contiguous()
        for convolution, norm in zip(self.convolutions, self.norms, strict=True):
            values = torch.relu_(norm(convolution(values.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)))
        if self.pooled is None:
            return values
        return torch.cat([values.flatten(1), self.pooled(values.permute(0, 3, 1, 2))], dim=1)


class _Pooled(nn.Module):
    """One more convolution, and each channel's maximum over the image.

    Flattened features must learn a pattern, such as a foe beside the player, anew in every place.
    These learn it once.
    """

    def __init__(self, channels: int, height: int, width: int, outputs: int) -> None:
        super().__init__()
        kernel = min(height, 3), min(width, 3)
        self.convolution = nn.Conv2d(channels, outputs, kernel, bias=False)
        # So that these few weigh about as much in the next layer as the many flattened ones.
        self._gain = 1.5 * (channels * height * width / outputs) ** 0.5

    def forward(self, values: Tensor) -> Tensor:
        weight, pool = self.convolution.weight, nn.functional.adaptive_max_pool2d
        learning = weight.requires_grad and torch.is_grad_enabled()
        if not (learning and values.is_cpu and values.dtype == torch.float32):
            return pool(self.convolution(values), 1).flatten(1) * self._gain
        peaks, places = pool(nn.functional.conv2d(values, weight.detach()), 1, return_indices=True)
        zeros = _AtThePeaks.apply(weight, values.detach(), places.flatten(1))
        return (peaks.flatten(1) + zeros) * self._gain


class _AtThePeaks(torch.autograd.Function):
    """Zeros that carry the kernels' gradient, from the one patch where each had its maximum.

    The convolution's own backward pass would multiply all the other patches by 0.
    """

    @staticmethod
    def forward(context: Any, weight: Tensor, values: Tensor, places: Tensor) -> Tensor:
        context.save_for_backward(values, places)
        context.kernel = weight.shape[2:]
        return weight.new_zeros(places.shape)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (values, places), (rows, columns) = context.saved_tensors, context.kernel
        count, channels, height, width = values.shape
        corners = places + places // (width - columns + 1) * (columns - 1)
        corners = corners + height * width * torch.arange(count)[:, None]
        taps = (width * torch.arange(rows)[:, None] + torch.arange(columns)).view(-1, 1)
        sums = nn.functional.embedding_bag(
            (corners.T[:, None] + taps).flatten(0, 1),
            values.permute(0, 2, 3, 1).reshape(-1, channels),
            per_sample_weights=gradient.T[:, None].expand(-1, len(taps), -1).flatten(0, 1),
            mode="sum",
        )
        return sums.view(-1, rows, columns, channels).permute(0, 3, 1, 2), None, None
