"""The fixed prior, and those that are other policies: trailing, cloned or stored."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from softq_torch.core.actions import ActionFactors
from softq_torch.core.policy import Percept, Prior
from softq_torch.errors import UserError
from softq_torch.losses.soft import normalize_log_prior, soft_maximum
from softq_torch.losses.targets import at_actions
from softq_torch.spaces.observations import MASK, MEMORY, RECALLED
from softq_torch.support.ranges import Fraction, NonNegative, Rate


class FixedPrior(Prior):
    def __init__(self, num_actions: int, probs: Sequence[NonNegative] | None) -> None:
        super().__init__()
        if probs is None or len(probs) != num_actions or not sum(probs):
            raise UserError(
                f"prior.probs={probs}: the env has {num_actions} actions, so give one probability "
                f"for each, such as prior.probs=[{','.join(['1'] * min(num_actions, 12))}]. "
                "They are divided by their sum, which cannot be 0."
            )
        self.log_probs = nn.Buffer((torch.tensor(probs).float() / sum(probs)).log())

    def forward(self, percept: Percept) -> Tensor:
        return self.log_probs


class TrailingPrior(Prior):
    """The policy of a moving average of the agent's weights, which makes learning mirror descent.

    ``floor`` is the weight of the uniform policy in it, so that no action is ruled out for good.
    """

    absorbed = True

    def __init__(
        self,
        network: nn.Module,
        num_actions: int,
        action_rows: ActionFactors,
        rate: Rate,
        floor: Rate,
    ) -> None:
        super().__init__()
        self.network = copy.deepcopy(network).requires_grad_(False)
        self._rows, self._rate, self._floor = action_rows, rate, floor

    def forward(self, percept: Percept) -> Tensor:
        rows, observations = self._rows, percept.observations
        outputs = rows.read(self.network, self.network(percept.features), observations)
        even = rows.log_prior(None, [], observations)
        soft = soft_maximum(outputs * percept.advantage_gain, percept.tau, even)
        return rows.flatten(with_floor(soft.log_policy.exp(), self._floor))

    @torch.no_grad()
    def follow(self, network: nn.Module) -> None:
        for own, leading in zip(self.network.parameters(), network.parameters(), strict=True):
            own.lerp_(leading, self._rate)


class ClonedPrior(Prior):
    """Fitted to the actions in the data, by maximum likelihood, alongside Q.

    It rules out an action that is less than ``threshold`` times as likely as the likeliest legal
    one. Only the offline learner raises that from 0, since an agent that collects its own data
    would never try such an action again.
    """

    def __init__(
        self, make_network: Callable[[int], nn.Module], num_actions: int, action_rows: ActionFactors
    ) -> None:
        super().__init__()
        self.network, self._rows = action_rows.network(make_network), action_rows
        self.threshold = nn.Buffer(torch.tensor(0.0))

    def forward(self, percept: Percept) -> Tensor:
        seen = percept.observations
        logits = self._rows.read(self.network, self.network(percept.features), seen)
        legal = self._rows.log_prior(None, [seen[MASK]] if MASK in seen else [], seen)
        if legal is not None:
            logits = logits.masked_fill(legal.isneginf(), -math.inf)
        fitted = normalize_log_prior(logits)
        rare = fitted < fitted.amax(-1, keepdim=True) + self.threshold.log()
        # Added and not filled in, so that the gradient still reaches an action that is ruled out.
        return self._rows.flatten(fitted + torch.where(rare, -math.inf, 0.0))

    def loss(self, log_prior: Tensor | None, actions: Tensor, valid: Tensor) -> Tensor:
        assert log_prior is not None
        # Normalising again would fit what the threshold left, and every action would drift to it.
        logs = _Finite.apply(at_actions(log_prior, actions)).view(*valid.shape, -1).sum(-1)
        return -torch.where(valid, logs, 0.0).mean()


class _Finite(torch.autograd.Function):
    """Replaces -inf by 0 in a value, and leaves its gradient whole."""

    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        return values.masked_fill(values.isneginf(), 0.0)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return gradient


def with_floor(probabilities: Tensor, floor: float) -> Tensor:
    """Return the logarithm of a mixture in which the uniform policy has the weight ``floor``."""
    return ((1 - floor) * probabilities + floor / probabilities.shape[-1]).log()


class CheckpointPrior(Prior):
    """Holds the whole earlier agent, so that its run is not needed again.

    ``path`` says only where it came from: the trainer supplies the blueprint and the weights.
    """

    def __init__(
        self,
        path: str | None,
        floor: Fraction,
        blueprint: Mapping[str, Any],
        make_agent: Callable[[Mapping[str, Any]], Any],
    ) -> None:
        super().__init__()
        self.agent = make_agent(blueprint).requires_grad_(False).eval()
        self._floor, self.state_size = floor, self.agent.state_size

    def of(self, percept: Percept) -> Tensor:
        return self(percept)  # an agent scales its own inputs, in their own precision

    def recall(self, observations: Mapping[str, Tensor], length: int) -> Tensor:
        return self.agent.recall(observations, length).get(RECALLED, observations[MEMORY])

    def forward(self, percept: Percept) -> Tensor:
        observations = dict(percept.observations)
        if self.state_size:
            observations[RECALLED] = observations[RECALLED][:, -self.state_size :]
        logits = self.agent.logits(observations)
        logits = with_floor(logits.softmax(-1), self._floor) if self._floor else logits
        return self.agent.factors.flatten(logits)
