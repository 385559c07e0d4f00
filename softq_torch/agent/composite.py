"""Several soft Q-functions as one, for "this or that" or for "this and that"."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from softq_torch.agent.acting import summed, with_every_action
from softq_torch.core.actions import masked
from softq_torch.core.policy import SoftQ
from softq_torch.core.staged_actions import AutoregressiveFactors
from softq_torch.losses.soft import normalize_log_prior, soft_maximum
from softq_torch.spaces.observations import MASK, MEMORY, RECALLED
from softq_torch.support.transfer import constant

Arrays = Mapping[str, Tensor]


class Composite(SoftQ):
    """Q is τ·log Σ w·exp(Qi/τ) if the blueprint's ``mode`` is or, and else Σ w·Qi.

    The parts have one temperature and one prior. A part with a row for each dimension is listed, if
    the whole is. The state is each part's without the previous action, and then that action once.
    """

    def __init__(self, blueprint: Mapping[str, Any], parts: Sequence[SoftQ]) -> None:
        super().__init__(blueprint)
        self.parts = nn.ModuleList(parts)
        self._sizes = [max(part.state_size - part.actions.dimensions, 0) for part in parts]
        self.state_size = sum(self._sizes) + any(self._sizes) * self.actions.dimensions
        self.weights = constant(blueprint["weights"])

    def forward(self, observations: Arrays) -> tuple[Tensor, Tensor | None]:
        observations = self.recall(observations)
        views = self._views(observations, RECALLED)
        answers = [self._in_own_rows(part, own) for part, own in views]
        values, log_prior = torch.stack([q for q, _ in answers], -1), answers[0][1]
        if MASK in observations and not self.actions.index_shape:
            # A factored part was told only of each dimension's values.
            log_prior = masked(log_prior, observations[MASK])
        if self.blueprint["mode"] == "and":
            return (values * self.weights).sum(-1), log_prior
        return soft_maximum(values, self.tau, self.weights.log()).value.squeeze(-1), log_prior

    def _next_states(self, observations: Arrays, state: Tensor, length: int) -> Tensor:
        traces = [
            part.recall(own, length)[RECALLED][:, : -part.actions.dimensions]
            for part, own in self._views({**observations, MEMORY: state}, MEMORY)
            if part.state_size
        ]
        return torch.cat([*traces, state[:, -self.actions.dimensions :]], 1)

    def _views(self, observations: Arrays, state_name: str) -> Iterator[tuple[SoftQ, Arrays]]:
        """Give each part the mask and its share of the state, as it was trained with them."""
        start = 0
        for part, size in zip(cast(Sequence[SoftQ], self.parts), self._sizes, strict=True):
            own = {name: x for name, x in observations.items() if name not in (MEMORY, RECALLED)}
            is_listed = part.actions.dimensions > self.actions.dimensions
            if is_listed and MASK in own:
                own[MASK] = _for_each_dimension(own[MASK], part.actions.sizes)
            if size:
                state = observations[state_name]
                previous = state[:, -self.actions.dimensions :]
                previous = _digits(previous, part.actions.sizes) if is_listed else previous
                own[state_name] = torch.cat([state[:, start : start + size], previous], 1)
            start += size
            yield part, own

    def _in_own_rows(self, part: SoftQ, observations: Arrays) -> tuple[Tensor, Tensor | None]:
        if part.factors.shape == self.factors.shape:
            return part(observations)
        rows = part.factors
        if isinstance(rows, AutoregressiveFactors):
            observations = with_every_action(rows, observations)
        q, log_prior = part(observations)
        log_prior = torch.zeros_like(q) if log_prior is None else log_prior.expand_as(q)
        if not isinstance(rows, AutoregressiveFactors):
            return rows.shown(q, log_prior)
        return summed(rows, q, observations), summed(
            rows, normalize_log_prior(log_prior), observations
        )


def _for_each_dimension(mask: Tensor, sizes: Sequence[int]) -> Tensor:
    """Return which of each dimension's values are in some legal combination, end to end."""
    grid = mask.unflatten(1, sizes)
    return torch.cat([grid.movedim(1 + d, 1).flatten(2).any(2) for d in range(len(sizes))], 1)


def _digits(previous: Tensor, sizes: Sequence[int]) -> Tensor:
    """From 1 + a combination's number to 1 + each dimension's. An episode's start stays 0."""
    number = (previous.long() - 1).clamp_min(0)
    digits = [number // math.prod(sizes[d + 1 :]) % size for d, size in enumerate(sizes)]
    return (torch.cat(digits, 1) + 1) * previous.clamp_max(1)
