"""From a network's outputs to rows of choices: one row of all actions, or a row for each dimension.

With a row for each dimension, Q(s, a) is the sum of the rows' entries for a. Under a product prior
the soft value is then the sum of the rows' soft values, and the policy the product of theirs.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor, nn

from softq_torch.losses.steps import Steps
from softq_torch.spaces.actions import MAX_ACTIONS, ActionSpec

Arrays = Mapping[str, Tensor]


class Rows(nn.Module):
    """One row, ``[..., A]``."""

    count = 1
    real: Tensor | None = None  # False at the padding of the shorter rows

    def __init__(self, actions: ActionSpec) -> None:
        super().__init__()
        self.shape: tuple[int, ...] = (len(actions),)
        self.width = len(actions)  # the outputs that the rows take

    def network(self, make_network: Callable[[int], nn.Module], extra: int = 0) -> nn.Module:
        """Return a network for these rows, with ``extra`` outputs after theirs."""
        return make_network(self.width + extra)

    def read(self, network: nn.Module, outputs: Tensor, observations: Arrays) -> Tensor:
        """Return the rows of that network's outputs."""
        return self.arrange(outputs[:, : self.width] if outputs.shape[1] > self.width else outputs)

    def along(self, observations: Arrays, steps: Steps) -> tuple[Arrays, Steps]:
        """Return a batch's observations as the rows read them, and steps that choose in each."""
        return observations, steps

    def log_prior(
        self, own: Tensor | None, masks: Sequence[Tensor], observations: Arrays
    ) -> Tensor | None:
        """Return a prior's flat logits as rows, with ``-inf`` at what is illegal or padding."""
        log_prior = None if own is None else self.arrange(own)
        if self.real is not None:
            log_prior = masked(log_prior, self.real)
        for flat in masks:
            rows = self.arrange(flat)
            log_prior = masked(log_prior, rows if self.real is None else rows & self.real)
        return log_prior

    def arrange(self, flat: Tensor) -> Tensor:
        return flat

    def flatten(self, rows: Tensor) -> Tensor:
        """Return rows in the form that a prior gives them."""
        return rows

    def share_out(self, values: Tensor) -> Tensor:
        """Return what to add to each row, so that ``values`` ``[..., 1]`` are added to Q."""
        return values

    def coarse(self, rows: Tensor) -> Tensor:
        """Return the rows that do not refine another's choice."""
        return rows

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


def masked(log_prior: Tensor | None, allowed: Tensor) -> Tensor:
    """Give illegal actions no mass. If that leaves none at all, the legal ones are equal."""
    uniform = torch.where(allowed, 0.0, -math.inf)
    if log_prior is None:
        return uniform
    log_prior = log_prior + uniform
    return torch.where(log_prior.isneginf().all(-1, keepdim=True), uniform, log_prior)
