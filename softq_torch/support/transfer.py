"""From the host's arrays to a device's tensors."""

from collections.abc import Mapping
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

Key = TypeVar("Key")

_ALIGNMENT = 64


def upload(arrays: Mapping[Key, np.ndarray], device: torch.device) -> dict[Key, Tensor]:
    """On the CPU the tensors share the arrays' memory. To a GPU they go in one pinned copy."""
    tensors = {name: torch.from_numpy(values) for name, values in arrays.items()}
    if device.type == "cpu":
        return tensors
    sizes = (-(-tensor.nbytes // _ALIGNMENT) * _ALIGNMENT for tensor in tensors.values())
    *starts, size = accumulate(sizes, initial=0)

    def parts(packed: Tensor) -> dict[Key, Tensor]:
        return {
            name: packed[start : start + tensor.nbytes].view(tensor.dtype).view(tensor.shape)
            for start, (name, tensor) in zip(starts, tensors.items(), strict=True)
        }

    # PyTorch hands out pinned memory again only once the copy from it is done.
    staged = torch.empty(size, dtype=torch.uint8, pin_memory=device.type == "cuda")
    for name, part in parts(staged).items():
        part.copy_(tensors[name])
    return parts(staged.to(device, non_blocking=True))


def constant(values: Any, dtype: torch.dtype | None = None) -> Tensor:
    """Return a module's tensor that goes to its device with it, and is not stored."""
    values = values if isinstance(values, Tensor) else torch.tensor(values, dtype=dtype)
    return nn.Buffer(values, persistent=False)
