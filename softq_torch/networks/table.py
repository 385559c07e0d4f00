"""A table of action values."""

import math

import numpy as np
import torch
from torch import Tensor

from softq_torch.errors import UserError
from softq_torch.networks.lookup import Lookup
from softq_torch.spaces.observations import Observations, ObservationSpec

_MOST_STATES = 10_000_000


class Table(Lookup):
    """One row for each combination of the observation's categories."""

    place_values: Tensor

    def __init__(self, observations: ObservationSpec, num_outputs: int) -> None:
        for leaf in observations.leaves:
            if leaf.kind != "categorical":
                raise UserError(
                    f"network=table needs discrete observations, as in env.id=FrozenLake-v1, but "
                    f"'{leaf.name}' is {leaf.dtype} {list(leaf.shape)}. Use network=linear or "
                    "network=auto."
                )
        entries = [
            (leaf.name, position, int(low), int(high - low) + 1)
            for leaf in observations.leaves
            for position, (low, high) in enumerate(zip(leaf.low, leaf.high, strict=True))
        ]
        sizes = [size for *_, size in entries]
        if (states := math.prod(sizes)) > _MOST_STATES:
            raise UserError(
                f"network=table would need {states:,} states, and the limit is {_MOST_STATES:,}. "
                "Use network=auto."
            )
        super().__init__(states, num_outputs)
        strides = [math.prod(sizes[index + 1 :]) for index in range(len(sizes))]
        self._digits = [(*entry[:3], step) for entry, step in zip(entries, strides, strict=True)]
        places = [torch.arange(size) * step for size, step in zip(sizes, strides, strict=True)]
        self.register_buffer("place_values", torch.cat(places), persistent=False)

    def rows(self, features: Tensor) -> Tensor:
        return (features.long() * self.place_values).sum(1, keepdim=True)

    def host_rows(self, observations: Observations) -> np.ndarray:
        """Return the same rows straight from the env's arrays, which is many times quicker."""
        rows: np.ndarray | int = 0
        for name, position, low, stride in self._digits:
            values = observations[name]
            rows = rows + (values.reshape(len(values), -1)[:, position, None] - low) * stride
        return np.asarray(rows)
