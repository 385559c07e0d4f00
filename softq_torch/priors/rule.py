"""A prior around the actions of a user's rule."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from softq_torch.core.actions import ActionFactors, masked
from softq_torch.core.policy import Percept, Prior, SoftQ
from softq_torch.core.staged_actions import AutoregressiveFactors
from softq_torch.priors.basic import with_floor
from softq_torch.priors.traced import TracedPrior
from softq_torch.spaces.actions import StagedActions
from softq_torch.spaces.observations import MASK
from softq_torch.support.ranges import Positive, Rate
from softq_torch.support.transfer import constant

_NARROWEST = 0.2  # in steps between two values


class RulePrior(Prior):
    """Under a staged head it is a Cauchy distribution around each amount, which rules none out.

    ``function`` says only where the rule came from. The trainer supplies it ``traced`` if it is
    tensor code, and else the ``blueprint`` of a network that imitates it.
    """

    def __init__(
        self,
        function: str | None,
        width: Positive,
        action_rows: ActionFactors,
        make_agent: Callable[[Mapping[str, Any]], SoftQ],
        floor: Rate = 0.1,
        traced: dict[str, Any] | None = None,
        blueprint: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.rule = TracedPrior(**traced) if traced else None
        self.agent = make_agent(blueprint).requires_grad_(False).eval() if blueprint else None
        self._rows, self._floor = action_rows, floor
        if isinstance(actions := action_rows.actions, StagedActions):
            lasts = np.array(actions.sizes) - 1
            ranges = np.subtract(actions.highs, actions.lows)
            self.lows, self.lasts = (constant(own, torch.float32) for own in (actions.lows, lasts))
            self.gains = constant(lasts / np.where(ranges, ranges, 1), torch.float32)
            self.widths = constant(np.maximum(width * lasts, _NARROWEST), torch.float32)

    def of(self, percept: Percept) -> Tensor | None:
        return self(percept) if self.agent else super().of(percept)  # it scales its own inputs

    def forward(self, percept: Percept) -> Tensor:
        if not isinstance(self._rows, AutoregressiveFactors):
            assert self.agent is not None
            logits = imitated_logits(self.agent, percept.observations)
            return self._rows.flatten(with_floor(logits.softmax(-1), self._floor))
        centres = torch.minimum(self._centres(percept).clamp_min(0), self.lasts)
        own, edges = self._rows.dimensions, self._rows.edges(percept.observations)
        widths = self.widths[own, None]
        ends = (edges - 0.5 - centres[:, own, None]) / widths
        # The difference of two arctangents, in a form that keeps its digits far out in a tail.
        rise, run = edges.diff() / widths, 1 + ends[..., 1:] * ends[..., :-1]
        return (torch.atan(rise / run) + math.pi * (run < 0)).log()

    def _centres(self, percept: Percept) -> Tensor:
        """Return the number of the rule's value in each dimension, which need not be whole."""
        if self.rule:
            return (self.rule(percept).reshape(-1, len(self.lows)) - self.lows) * self.gains
        assert self.agent is not None
        assert isinstance(self._rows.actions, StagedActions)
        parts = imitated_parts(self.agent, percept.observations, self._rows.actions)
        return torch.stack([x[:, 0] if x.shape[1] == 1 else x.argmax(1).float() for x in parts], 1)


def imitated_logits(agent: SoftQ, observations: Mapping[str, Tensor]) -> Tensor:
    logits, legal = agent.preferences(observations)
    return logits if legal is None else masked(logits, legal > -math.inf)


def imitated_widths(actions: StagedActions) -> list[int]:
    """The network has one output for an amount, and one for each value of a choice."""
    return [1 if own else size for size, own in zip(actions.sizes, actions.is_amount, strict=True)]


def imitated_parts(
    agent: SoftQ, observations: Mapping[str, Tensor], actions: StagedActions
) -> list[Tensor]:
    """Return for each dimension the number of its amount, ``[N, 1]``, or its values' logits."""
    outputs, _ = agent.preferences({k: x for k, x in observations.items() if k != MASK})
    parts = zip(outputs.split(imitated_widths(actions), 1), actions.sizes, strict=True)
    return [(x / 4 + 0.5) * (size - 1) if x.shape[1] == 1 else x for x, size in parts]
