"""The soft Q-function: from observations, through the networks and the value head, to Q."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from softq_torch.core.costs import Costs
from softq_torch.core.policy import Percept, Prior, SoftQ, policy_logits
from softq_torch.core.scale import ADVANTAGES, VALUES, Scaled, ValueScale
from softq_torch.errors import UserError
from softq_torch.losses.soft import soft_maximum
from softq_torch.networks.autoregressive import AutoregressiveNetwork
from softq_torch.networks.inputs import GATES, Features, Inputs
from softq_torch.networks.memory import Memory
from softq_torch.spaces.observations import CHOSEN, MASK, MEMORY, RECALLED
from softq_torch.support.transfer import constant

Arrays = Mapping[str, Tensor]


@dataclass(frozen=True)
class Head:
    """Q = V + A − baseline(A), with a network for each, one ``shared`` network, or ``plain`` Q.

    Under the ``soft`` baseline V is exactly the soft value, so its drift does not disturb the much
    smaller gaps in A. Under the ``expected`` one V is the policy's mean of Q. Either way it is the
    same along any stages. Under the ``mean`` every sample trains A, and so any shared features.
    """

    name: Literal["separate", "shared", "plain"]
    baseline: Literal["soft", "expected", "mean"]

    def baseline_and_kl(
        self, advantages: Scaled, tau: Tensor, log_prior: Tensor | None
    ) -> tuple[Tensor | float, Tensor | None]:
        """Return each row's baseline, and its policy's KL where that is found on the way."""
        if self.name == "plain":
            return 0.0, None
        if self.baseline == "mean":  # without the tails, or V would have to undo a large penalty
            return advantages.linear.mean(-1, keepdim=True), None
        prior = None if log_prior is None else log_prior.detach()
        soft = soft_maximum(advantages.values.detach(), tau, prior)
        policy = soft.log_policy.exp()
        # The soft maximum's gradient is the policy, which autograd would take 20 operations for.
        mean = (policy * advantages.values).sum(-1, keepdim=True)
        value, kl = soft.value + (mean - mean.detach()), (policy * soft.log_ratio).sum(-1)
        return value if self.baseline == "soft" else torch.addcmul(value, kl[..., None], tau), kl


class MaskReader(nn.Module):
    """A network of V that reads the action mask after the features."""

    def __init__(self, network: nn.Module, num_actions: int) -> None:
        super().__init__()
        self.network, self._count = network, num_actions

    def joined(self, features: Tensor, mask: Tensor | None) -> Tensor:
        if mask is None:
            return nn.functional.pad(features, (0, self._count))
        return torch.cat([features, mask.float() - 1], 1)

    def forward(self, features: Tensor) -> Tensor:
        return self.network(features)


class Estimates(NamedTuple):
    """Of ``N`` states. Q is of the rewards that the scale has it learn."""

    q: Tensor
    log_prior: Tensor | None
    advantages: Tensor  # Q up to a constant for each state
    values: Scaled
    kl: Tensor | None
    features: Features


class Agent(SoftQ):
    """Observations go through the inputs, any memory and gates, the networks and the scale.

    ``make_network`` makes another network for the same features, given its number of outputs.
    """

    def __init__(
        self,
        blueprint: Mapping[str, Any],
        inputs: Inputs,
        memory: Memory | None,
        gates: Tensor | None,
        head: Head,
        network: nn.Module,
        value_network: nn.Module | None,
        scale: ValueScale,
        prior: Prior,
        make_network: Callable[[int], nn.Module],
        costs: Costs | None = None,
    ) -> None:
        super().__init__(blueprint)
        self.head, self.make_network = head, make_network
        self.inputs, self.memory = inputs, memory
        self.network, self.value_network = network, value_network
        self.scale, self.prior, self.costs = scale, prior, costs
        self.predicts_durations = head.name != "plain" and blueprint["predicts_durations"]
        self._width = self.factors.width + (head.name == "shared") * (1 + self.predicts_durations)
        self._has_entities = bool(self.observations.groups())
        # The own traces, then any that the prior keeps, then 1 + the previous action.
        traces = memory.size if memory else 0
        self.state_size = traces + (prior.state_size or bool(traces) * self.actions.dimensions)
        support = blueprint["support"]
        self.support = support and constant(np.isin(np.arange(self.num_actions), support))
        self.gates = None if gates is None else nn.Buffer(gates)  # see learners/input_gates.py

    @property
    def is_recordable(self) -> bool:
        ours = self.blueprint["network"]["_target_"].startswith("softq_torch.")
        return ours and super().is_recordable

    @property
    def multipliers(self) -> dict[str, float]:
        return (
            dict(zip(self.limits, self.costs.multipliers.tolist(), strict=True))
            if self.costs
            else {}
        )

    @property
    def needs_draws(self) -> bool:
        return bool(self.costs and self.costs.needs_draws)

    def features(self, observations: Arrays) -> Features:
        """Return what the networks read."""
        features = self.ungated_features(observations)
        if self.gates is None:
            return features
        return (
            features | {GATES: self.gates} if isinstance(features, dict) else features * self.gates
        )

    def ungated_features(self, observations: Arrays) -> Features:
        if not self.memory:
            return self.inputs(observations)
        traces = self.memory.readout(self.recall(observations)[RECALLED][:, : self.memory.size])
        if not self._has_entities:
            return traces
        return {**cast(dict[str, Tensor], self.inputs(observations)), RECALLED: traces}

    def estimate(self, observations: Arrays, bfloat16: bool = False) -> Estimates:
        observations = self.recall(observations)
        features = self.features(observations)
        outputs = _run(self.network, features, bfloat16)
        advantages, log_prior = self._advantages(outputs, observations, features)
        of_states = None
        if self.value_network is not None:
            seen = features
            if isinstance(self.value_network, MaskReader):
                seen = self.value_network.joined(cast(Tensor, features), observations.get(MASK))
            of_states = _run(self.value_network, seen, bfloat16)
        elif self.head.name == "shared":
            of_states = outputs[:, self.factors.width - self._width :]
        values = self.scale.values(of_states, advantages)
        level = self.factors.share_out(values.values)
        baseline, kl = self.head.baseline_and_kl(advantages, self.tau, log_prior)
        q = level + (advantages.values - baseline)
        return Estimates(q, log_prior, advantages.values, values, kl, features)

    def whole_q(self, estimates: Estimates) -> Tensor:
        """Return Q of the env's own rewards."""
        rest = self.scale.left_out(estimates.values)
        return estimates.q if rest is None else estimates.q + self.factors.share_out(rest)

    def forward(self, observations: Arrays) -> tuple[Tensor, Tensor | None]:
        estimates = self.estimate(observations)
        return self.whole_q(estimates), estimates.log_prior

    def q_and_logits(self, observations: Arrays) -> tuple[Tensor, Tensor]:
        estimates = self.estimate(observations)
        # Not from Q: V would round away the smallest gaps.
        logits = policy_logits(estimates.advantages, self.tau, estimates.log_prior)
        return self.whole_q(estimates), logits

    def preferences(self, observations: Arrays) -> tuple[Tensor, Tensor | None]:
        observations = self.recall(observations)
        features = self.features(observations)
        advantages, log_prior = self._advantages(self.network(features), observations, features)
        return advantages.values, log_prior

    def stage_logits(
        self, observations: Arrays, order_suffices: bool = False
    ) -> Callable[[Tensor, slice], Tensor]:
        features = self.features(observations)
        read = cast(AutoregressiveNetwork, self.network).reader(
            self._checked(self.network(features))
        )
        charge = self.costs.reader(features) if self.costs else None

        def logits(digits: Tensor, stages: slice) -> Tensor:
            priors = self._priors({**observations, CHOSEN: digits}, features)
            log_prior, own = (None if x is None else x[..., stages, :] for x in priors)
            if order_suffices and log_prior is None and not charge:  # a scale keeps the order
                return read(digits, stages)
            advantages = self._scaled(read(digits, stages), log_prior, own).values
            advantages = advantages - charge(digits, stages) if charge else advantages
            return policy_logits(advantages, self.tau, log_prior)

        return logits

    def inherit(self, weights: Arrays, with_prior: bool = False, with_costs: bool = False) -> None:
        """Take another agent's weights and scales."""
        kept = ("prior.",) * (not with_prior) + ("costs.",) * (not with_costs)
        own = {k: v for k, v in self.state_dict().items() if k.startswith(kept)}
        self.load_state_dict({k: v for k, v in weights.items() if not k.startswith(kept)} | own)
        if self.prior.absorbed and not with_prior:  # it starts as a copy of the network
            self.prior.get_submodule("network").load_state_dict(self.network.state_dict())

    def twin(self) -> "Agent":
        """Return a copy with trainable weights of its own, frozen, which shares all else."""
        shared = [*self.buffers(), *(p for p in self.parameters() if not p.requires_grad)]
        memo: dict[int, Any] = {id(item): item for item in (*shared, self.blueprint)}
        return copy.deepcopy(self, memo).requires_grad_(False).eval()

    @torch.no_grad()
    def is_sane(self) -> bool:
        """Weights can be finite and still give values that no return could have."""
        example = self.observations.example(1, self.num_actions)
        q, _ = self({name: torch.from_numpy(x).to(self.device) for name, x in example.items()})
        limit = self.scale.largest_sane_value(self.tau)
        checks = q.abs() < limit, *map(torch.isfinite, self.parameters())
        return all(bool(check.all()) for check in checks)

    def _next_states(self, observations: Arrays, state: Tensor, length: int) -> Tensor:
        size = self.memory.size if self.memory else 0
        of_prior = self.prior.recall({**observations, MEMORY: state[:, size:]}, length)
        if not self.memory:
            return of_prior
        previous = state[:, -self.actions.dimensions :]
        traces = self.memory(self.inputs(observations), state[:, :size], previous, length)
        return torch.cat([traces, of_prior], 1)

    def _advantages(
        self, outputs: Tensor, observations: Arrays, features: Features
    ) -> tuple[Scaled, Tensor | None]:
        rows = self.factors.read(self.network, self._checked(outputs), observations)
        log_prior, absorbed = self._priors(observations, features)
        scaled = self._scaled(rows, log_prior, absorbed)
        if self.costs:
            charge = self.costs(features, observations)
            scaled = scaled._replace(values=scaled.values - charge, linear=scaled.linear - charge)
        return scaled, log_prior

    def _priors(
        self, observations: Arrays, features: Features
    ) -> tuple[Tensor | None, Tensor | None]:
        """Return the prior with the masks, and without them if the outputs have absorbed it."""
        own = self.prior.of(Percept(observations, features, self.tau, self._gain))
        masks = [flat for flat in (self.support, observations.get(MASK)) if flat is not None]
        absorbed = self.factors.arrange(own) if self.prior.absorbed and own is not None else None
        return self.factors.log_prior(own, masks, observations), absorbed

    def _scaled(self, rows: Tensor, log_prior: Tensor | None, absorbed: Tensor | None) -> Scaled:
        # First, or an action that the prior makes rare would lie in a tail, and never come back.
        if absorbed is not None:
            rows = rows - self.tau / self._gain * absorbed
        return self.scale.advantages(rows, log_prior)

    @property
    def _gain(self) -> Tensor:
        return self.scale.gains[VALUES if self.head.name == "plain" else ADVANTAGES]

    def _checked(self, outputs: Tensor) -> Tensor:
        if not self.observations.numbered and outputs.shape[1:] != (self._width,):
            raise UserError(
                f"network._target_={self.blueprint['network']['_target_']} returned shape "
                f"{list(outputs.shape)}. It must return [N, num_outputs], here [N, {self._width}]."
            )
        return outputs


def _run(network: nn.Module, features: Features, bfloat16: bool) -> Tensor:
    if not bfloat16:
        return network(features)
    with torch.autocast(next(network.parameters()).device.type, torch.bfloat16):
        return network(features).float()
