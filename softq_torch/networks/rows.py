"""From a network's outputs to rows of choices: one row of all actions, or a row for each dimension.

With a row for each dimension, Q(s, a) is the sum of the rows' entries for a. Under a product prior
the soft value is then the sum of the rows' soft values, and the policy the product of theirs.
"""

import math

import torch
from torch import Tensor, nn

from softq_torch.spaces.actions import MAX_ACTIONS, ActionSpec


class Rows(nn.Module):
    """One row, ``[..., A]``."""

    count = 1
    real: Tensor | None = None  # False at the padding of the shorter rows

    def __init__(self, actions: ActionSpec) -> None:
        super().__init__()
        self.shape: tuple[int, ...] = (len(actions),)

    def arrange(self, flat: Tensor) -> Tensor:
        return flat

    def logits(self, flat: Tensor) -> Tensor:
        """Like :meth:`arrange`, with ``-inf`` at the padding."""
        rows = self.arrange(flat)
        return rows if self.real is None else torch.where(self.real, rows, -math.inf)

    def allowed(self, flat: Tensor) -> Tensor:
        """Like :meth:`arrange`, with False at the padding."""
        return self.arrange(flat) if self.real is None else self.arrange(flat) & self.real

    def flatten(self, rows: Tensor) -> Tensor:
        return rows

    def share_out(self, values: Tensor) -> Tensor:
        """Return what to add to each row, so that ``values`` ``[..., 1]`` are added to Q."""
        return values

    def shown(self, q: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
        """Return Q and the policy's logits as a user gets them."""
        return q, logits


class DimensionRows(Rows):
    """``[..., D, K]``, where ``K`` is the largest size."""

    places: Tensor
    filled: Tensor
    _real: Tensor

    def __init__(self, actions: ActionSpec) -> None:
        super().__init__(actions)
        self._sizes = sizes = actions.sizes
        self.count, self.shape = len(sizes), (len(sizes), max(sizes))
        real = [[value < size for value in range(max(sizes))] for size in sizes]
        pairs = zip(actions.row_starts.tolist(), sizes, strict=True)
        places = [start + min(k, size - 1) for start, size in pairs for k in range(max(sizes))]
        filled = [d * max(sizes) + k for d, size in enumerate(sizes) for k in range(size)]
        self.register_buffer("places", torch.tensor(places), persistent=False)
        self.register_buffer("filled", torch.tensor(filled), persistent=False)
        self.register_buffer("_real", torch.tensor(real), persistent=False)

    @property
    def real(self) -> Tensor | None:  # type: ignore[override]
        return self._real if min(self._sizes) < max(self._sizes) else None

    def arrange(self, flat: Tensor) -> Tensor:
        padded = flat if self.real is None else flat.index_select(-1, self.places)
        return padded.unflatten(-1, self.shape)

    def flatten(self, rows: Tensor) -> Tensor:
        padded = rows.flatten(-2)
        return padded if self.real is None else padded.index_select(-1, self.filled)

    def share_out(self, values: Tensor) -> Tensor:
        return values[..., None] / self.count

    def shown(self, q: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
        """List the combinations wherever they can be, as a joint head does."""
        if math.prod(self._sizes) > MAX_ACTIONS:
            return q, logits
        return self._combined(q), self._combined(logits)

    def _combined(self, rows: Tensor) -> Tensor:
        sums = rows[:, 0, : self._sizes[0]]
        for dimension, size in enumerate(self._sizes[1:], 1):
            sums = (sums[:, :, None] + rows[:, None, dimension, :size]).flatten(1)
        return sums


def rows_for(actions: ActionSpec) -> Rows:
    return DimensionRows(actions) if actions.index_shape else Rows(actions)
