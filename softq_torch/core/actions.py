"""Action factors: a network's outputs as one row of all actions, or as a row for each dimension.

With a row for each dimension, Q(s, a) is the sum of the rows' entries for a. Under a product prior
the soft value is then the sum of the rows' soft values, and the policy the product of theirs.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor, nn

from softq_torch.losses.targets import Steps
from softq_torch.spaces.actions import MAX_ACTIONS, ActionSpec
from softq_torch.spaces.observations import MASK, ObservationSpec
from softq_torch.support.transfer import constant

Arrays = Mapping[str, Tensor]


class ActionFactors(nn.Module):
    """One row, ``[..., A]``."""

    count = 1
    real: Tensor | None  # False at the padding of the shorter rows

    def __init__(self, actions: ActionSpec) -> None:
        super().__init__()
        self.actions = actions
        self.register_buffer("real", None, persistent=False)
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
        return values[..., None] / self.count if len(self.shape) > 1 else values

    def coarse(self, rows: Tensor) -> Tensor:
        """Return the rows that do not refine another's choice."""
        return rows

    def shown(self, q: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
        """Return Q and the policy's logits as a user gets them."""
        return q, logits


class IndependentFactors(ActionFactors):
    """``[..., D, K]``, where ``K`` is the largest size."""

    def __init__(self, actions: ActionSpec) -> None:
        super().__init__(actions)
        self._sizes = sizes = actions.sizes
        self.count, self.shape = len(sizes), (len(sizes), max(sizes))
        real = [[value < size for value in range(max(sizes))] for size in sizes]
        pairs = zip(actions.row_starts.tolist(), sizes, strict=True)
        places = [start + min(k, size - 1) for start, size in pairs for k in range(max(sizes))]
        filled = [d * max(sizes) + k for d, size in enumerate(sizes) for k in range(size)]
        self.places = constant(places)
        self.filled = constant(filled)
        self.real = constant(real) if min(sizes) < max(sizes) else None

    def arrange(self, flat: Tensor) -> Tensor:
        padded = flat if self.real is None else flat.index_select(-1, self.places)
        return padded.unflatten(-1, self.shape)

    def flatten(self, rows: Tensor) -> Tensor:
        padded = rows.flatten(-2)
        return padded if self.real is None else padded.index_select(-1, self.filled)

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


class EntityFactors(ActionFactors):
    def __init__(self, actions: ActionSpec, observations: ObservationSpec) -> None:
        super().__init__(actions)
        assert observations.numbered is not None
        self._leaf = observations.groups()[observations.numbered]
        self._heeds_mask = observations.reads_mask
        # Below 0 where the table's last rows have no action, such as a row of totals.
        self._others = len(actions) - self._leaf.rows

    def network(self, make_network: Callable[..., nn.Module], extra: int = 0) -> nn.Module:
        return make_network(max(self._others, 0) + extra, per_row=True)

    def read(self, network: nn.Module, outputs: Tensor, observations: Arrays) -> Tensor:
        rows = observations[self._leaf.name].shape[1 + self._leaf.row_axis]
        return outputs[:, : rows + self._others]

    def log_prior(
        self, own: Tensor | None, masks: Sequence[Tensor], observations: Arrays
    ) -> Tensor | None:
        # An env's own mask knows better than a guess that a missing row cannot be picked.
        if self._leaf.holds and not (self._heeds_mask and MASK in observations):
            real = nn.functional.pad(
                observations[self._leaf.name][..., -1], (0, self._others), value=1
            )
            masks = [real > 0, *masks]
            masks = [torch.stack(torch.broadcast_tensors(*masks)).all(0)] if masks[1:] else masks
        return super().log_prior(own, masks, observations)
