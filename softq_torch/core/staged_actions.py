"""A row for each stage of an action, given the choices before it."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from softq_torch.core.actions import ActionFactors, IndependentFactors, masked
from softq_torch.losses.targets import Steps
from softq_torch.networks.autoregressive import AutoregressiveNetwork, width_of
from softq_torch.spaces.actions import MOST_ENTRIES, StagedActions
from softq_torch.spaces.observations import CHOSEN
from softq_torch.support.transfer import constant

Arrays = Mapping[str, Tensor]


class AutoregressiveFactors(ActionFactors):
    """``[N, S, K]``, along the choices ``[N, S]`` that the observations hold under ``CHOSEN``.

    A mask and a flat prior have an entry for each value of each dimension. A choice then has the
    mass of the values in its interval, so the stages' priors multiply to the flat one.
    """

    actions: StagedActions

    def __init__(self, actions: StagedActions) -> None:
        super().__init__(actions)
        self.stages = actions.stages
        stages, counts = self.stages, np.array(actions.sizes)
        self.count, self.shape, self.width = stages.shape[0], stages.shape, width_of(stages)
        self._by_value = IndependentFactors(actions) if len(actions) <= MOST_ENTRIES else None
        spans = stages.sizes * stages.strides
        self._is_ragged = bool((spans > counts[stages.dimensions]).any())
        self._is_padded = stages.sizes.min() < stages.sizes.max()
        choices, sizes = np.arange(self.shape[1] + 1), stages.sizes[:, None]
        self.dimensions, self.sizes = constant(stages.dimensions), constant(stages.sizes)
        self.members, self.weights = constant(stages.members), constant(stages.weights)
        self.strides = constant(stages.strides)
        self.counts = constant(counts[stages.dimensions, None])
        self.steps = constant(np.minimum(choices, sizes) * stages.strides[:, None])
        self.even = constant(np.where(choices[:-1] < sizes, 0, -np.inf), torch.float32)

    def network(self, make_network: Callable[[int], nn.Module], extra: int = 0) -> nn.Module:
        return AutoregressiveNetwork(make_network, self.stages, extra)

    def read(self, network: nn.Module, outputs: Tensor, observations: Arrays) -> Tensor:
        assert isinstance(network, AutoregressiveNetwork)
        return network.reader(outputs)(self.chosen(observations), None)

    def along(self, observations: Arrays, steps: Steps) -> tuple[Arrays, Steps]:
        digits = self.digits(steps.actions)
        # Only V is asked of the last state, and that is the same along any choices.
        chosen = torch.cat([digits, digits[-1:]]).flatten(0, 1)
        return {**observations, CHOSEN: chosen}, steps._replace(actions=digits)

    def log_prior(
        self, own: Tensor | None, masks: Sequence[Tensor], observations: Arrays
    ) -> Tensor | None:
        is_flat = own is not None and own.dim() < 3
        if is_flat or masks:
            assert self._by_value is not None
            by_value = self._by_value.log_prior(own if is_flat else None, masks, observations)
            assert by_value is not None
            mass = self._mass(by_value, self.edges(observations))
        elif self._is_ragged:
            mass = self.edges(observations).diff().float().log()
        elif self._is_padded:
            mass = self.even
        else:
            return own
        return mass if own is None or is_flat else masked(own, mass > -math.inf)

    def coarse(self, rows: Tensor) -> Tensor:
        return rows[..., : len(self.members), :]

    def chosen(self, observations: Arrays) -> Tensor:
        if CHOSEN in observations:
            return observations[CHOSEN]
        return self.sizes.new_zeros(next(iter(observations.values())).shape[0], self.count)

    def digits(self, indices: Tensor) -> Tensor:
        return indices.index_select(-1, self.dimensions) // self.strides % self.sizes

    def indices(self, digits: Tensor) -> Tensor:
        return (digits[:, self.members] * self.weights).sum(-1)

    def edges(self, observations: Arrays) -> Tensor:
        """Return the number of each choice's first value, and of the one after, ``[N, S, K+1]``."""
        indices = self.indices(self.chosen(observations)).index_select(1, self.dimensions)
        starts = indices - indices % (self.sizes * self.strides)
        return torch.minimum(starts[..., None] + self.steps, self.counts)

    def _mass(self, logits: Tensor, edges: Tensor) -> Tensor:
        weights = (logits - logits.amax(-1, keepdim=True).clamp_min(-1e30)).double().exp()
        sums = nn.functional.pad(weights.cumsum(-1), (1, 0))
        places = (edges + self.dimensions[:, None] * sums.shape[-1]).flatten(1)
        below = sums.flatten(-2).expand(places.shape[0], -1).gather(1, places).view_as(edges)
        mass = below.diff().log().float()
        # Nothing is legal in a final state. Acting there must still choose values that exist.
        exists = torch.where(edges.diff() > 0, 0.0, -math.inf)
        return torch.where(mass.isneginf().all(-1, keepdim=True), exists, mass)
