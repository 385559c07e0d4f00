"""Rows of advantages that read the choices of the stages before them."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from softq_torch.networks.inputs import Features
from softq_torch.spaces.stages import Stages
from softq_torch.support.transfer import constant

# Given the stages' choices [N, S], returns the rows of one round, or with None of all.
Reader = Callable[[Tensor, slice | None], Tensor]

_WIDTH = 32
_MOST_SMOOTHED = 16  # choices in a row of amounts
# The network gives a coarse row directly. What the shared layer adds to it is mostly noise, which
# the policy would chase, so that has a small unit. It grows where there is more to learn.
_COARSE_UNIT = 0.3


class AutoregressiveNetwork(nn.Module):
    """Any network, and one hidden layer that all the stages share (NADE; Larochelle, Murray 2011).

    The network gives the coarse rows as a factored head would, and that layer's input. Each
    choice adds a vector to the later rounds' input, and each stage has output weights of its own.
    """

    def __init__(self, make_trunk: Callable[[int], nn.Module], stages: Stages, extra: int) -> None:
        super().__init__()
        (count, size), rounds = stages.shape, len(stages.rounds)
        self._coarse, self._round_of = (len(stages.members), size), stages.round_of.tolist()
        self._read = stages.rounds[-1].start  # nothing comes after the last round
        self._widths = [size * (own.stop - own.start) for own in stages.rounds]
        self.trunk = make_trunk(width_of(stages) + extra)
        self.reads = nn.Parameter(torch.randn(self._read, size, _WIDTH).mul_(0.5))
        self.shifts = nn.Parameter(torch.zeros(rounds, 1, _WIDTH))
        self.writes = nn.Parameter(torch.randn(count, size, _WIDTH).mul_(0.005))
        self.biases = nn.Parameter(torch.zeros(count, size, 1))
        earlier = np.arange(rounds)[:, None] > stages.round_of[: self._read]
        units = np.where(stages.levels, 1.0, _COARSE_UNIT)[:, None, None]
        self.units = nn.Buffer(torch.tensor(units, dtype=torch.float32))
        self.waves = constant(_waves(stages), torch.float32)
        self.offsets = constant(np.arange(self._read) * size)
        # A product with this has a far quicker gradient than index_select's.
        self.own_round = constant(np.eye(rounds)[stages.round_of], torch.float32)
        self.earlier = constant(earlier, torch.float32)

    def forward(self, features: Features) -> Tensor:
        return self.trunk(features)

    def reader(self, outputs: Tensor) -> Reader:
        """Do once what does not depend on the choices."""
        dimensions, size = self._coarse
        direct, context = outputs[:, : dimensions * size], outputs[:, dimensions * size :]
        context = nn.functional.layer_norm(context[:, :_WIDTH], (_WIDTH,)) + self.shifts
        direct = self._smoothed(direct.T.unflatten(0, self._coarse))
        direct = nn.functional.pad(direct, (0, 0, 0, 0, 0, len(self.writes) - dimensions))
        biases, writes = (self._smoothed(own) * self.units for own in (self.biases, self.writes))
        known = direct + biases
        vectors = self._smoothed(self.reads).flatten(0, 1)
        # Acting is a row of tiny operations, so each round's parts are cut out at once.
        rounds = (own.flatten(0, 1).split(self._widths) for own in (known, writes))
        of_rounds = list(zip(context.unbind(), *rounds, strict=True))

        def added_by(digits: Tensor, count: int) -> Tensor:
            places = (digits[:, :count] + self.offsets[:count]).T.flatten()
            return vectors.index_select(0, places).view(count, -1, _WIDTH)

        def read(digits: Tensor, stages: slice | None) -> Tensor:
            if stages is None:
                hidden = context
                if self._read:
                    hidden = hidden + torch.tensordot(self.earlier, added_by(digits, self._read), 1)
                hidden = torch.tensordot(self.own_round, hidden.relu(), 1)
                rows = torch.baddbmm(known, writes, hidden.mT)
            else:
                hidden, own_known, own_writes = of_rounds[self._round_of[stages.start]]
                if stages.start:
                    hidden = hidden + added_by(digits, stages.start).sum(0)
                rows = torch.addmm(own_known, own_writes, hidden.relu().T)
                rows = rows.view(-1, size, hidden.shape[0])
            # The states stay innermost, where sums over a row are quickest.
            return rows.permute(2, 0, 1)

        return read

    def _smoothed(self, weights: Tensor) -> Tensor:
        """Take the first stages' ``[S, size, ...]`` from weights of waves to those of choices."""
        waves = self.waves[: len(weights)]
        if (size := waves.shape[1]) == weights.shape[1]:
            return torch.bmm(waves, weights)
        return torch.cat([torch.bmm(waves, weights[:, :size]), weights[:, size:]], 1)


def width_of(stages: Stages) -> int:
    """Return the number of outputs that the stages take from the network."""
    return len(stages.members) * stages.shape[1] + _WIDTH


def _waves(stages: Stages) -> np.ndarray:
    """Amounts are sums of cosines, the slow ones strongest, so neighbours share what is learned."""
    size = min(stages.shape[1], _MOST_SMOOTHED)
    waves = np.tile(np.eye(size), (stages.shape[0], 1, 1))
    for stage in np.flatnonzero(stages.is_amount):
        count = stages.sizes[stage]
        steps = np.arange(count)
        cosines = np.cos(np.pi * np.outer(steps + 0.5, steps) / count) / steps.clip(2)
        waves[stage, :count, :count] = cosines * count**0.5 / np.linalg.norm(cosines)
    return waves
