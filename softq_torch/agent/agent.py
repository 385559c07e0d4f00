"""The soft Q-function, which is handed its parts. building.py makes them."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from softq_torch.agent.base import SoftQ
from softq_torch.agent.heads import Head, policy_logits
from softq_torch.agent.memory import Memory
from softq_torch.agent.output_map import ADVANTAGES, VALUES, OutputMap
from softq_torch.agent.settings import AgentSettings
from softq_torch.errors import UserError
from softq_torch.networks.inputs import Features, Inputs
from softq_torch.networks.staged import StagedNetwork
from softq_torch.priors.basic import Percept, Prior
from softq_torch.spaces.observations import CHOSEN, MASK, MEMORY, RECALLED

Arrays = Mapping[str, Tensor]
DURATION_GAIN = 0.3  # typical durations in a unit of that output


class Estimates(NamedTuple):
    """Of ``N`` states. Q is of the rewards less the output map's constant."""

    q: Tensor
    log_prior: Tensor | None
    advantages: Tensor  # Q up to a constant for each state
    slopes: Tensor | None  # of the output map at each entry of Q, unless it is linear
    durations: Tensor | None  # the discounted steps left, in typical durations, [N, 1]
    kl: Tensor | None = None  # of each row's policy, where the head has found it on the way


class Agent(SoftQ):
    """Observations go through the inputs, any memory and gates, the networks and the output map.

    ``make_network`` makes another network for the same features, given its number of outputs.
    """

    support: Tensor | None
    gates: Tensor | None  # of each feature: see learners/input_gates.py

    def __init__(
        self,
        blueprint: Mapping[str, Any],
        settings: AgentSettings,
        inputs: Inputs,
        memory: Memory | None,
        gates: Tensor | None,
        head: Head,
        network: nn.Module,
        value_network: nn.Module | None,
        output_map: OutputMap,
        prior: Prior,
        make_network: Callable[[int], nn.Module],
    ) -> None:
        super().__init__(blueprint)
        self.settings, self.head, self.make_network = settings, head, make_network
        self.inputs, self.memory = inputs, memory
        self.network, self.value_network = network, value_network
        self.output_map, self.prior = output_map, prior
        self.predicts_durations = head.has_values and blueprint["predicts_durations"]
        shared = head.has_values and value_network is None
        self._width = self.rows.width + shared * (1 + self.predicts_durations)
        # The own traces, then any that the prior keeps, then 1 + the previous action.
        traces = memory.size if memory else 0
        self.state_size = traces + (prior.state_size or bool(traces) * self.actions.dimensions)
        support = blueprint["support"]
        allowed = support and torch.isin(torch.arange(self.num_actions), torch.tensor(support))
        self.register_buffer("support", allowed, persistent=False)
        self.register_buffer("gates", gates)
        self.register_buffer("tau", torch.tensor(0.0))

    @property
    def is_recordable(self) -> bool:
        ours = self.blueprint["network"]["_target_"].startswith("softq_torch.")
        return ours and super().is_recordable

    def features(self, observations: Arrays) -> Features:
        """Return what the networks read."""
        features = self.ungated_features(observations)
        return features if self.gates is None else cast(Tensor, features) * self.gates

    def ungated_features(self, observations: Arrays) -> Features:
        if not self.memory:
            return self.inputs(observations)
        traces = self.memory.readout(self.recall(observations)[RECALLED][:, : self.memory.size])
        if not self.observations.groups():
            return traces
        return {**cast(dict[str, Tensor], self.inputs(observations)), RECALLED: traces}

    def estimate(self, observations: Arrays, bfloat16: bool = False) -> Estimates:
        observations, scale = self.recall(observations), self.output_map
        features = self.features(observations)
        outputs = _run(self.network, features, bfloat16)
        advantages, linear, log_prior, slopes = self._advantages(outputs, observations, features)
        if not self.head.has_values:
            q = advantages + self.rows.share_out(scale.offset)
            return Estimates(q, log_prior, advantages, slopes, None)
        if self.value_network is None:
            of_states = outputs[:, self.rows.width - self._width :]
        else:
            of_states = _run(self.value_network, features, bfloat16)
        values, value_slopes = scale(of_states[:, :1] - scale.centre, VALUES)
        values = self.rows.share_out(torch.addcmul(scale.offset, values, scale.gains[VALUES]))
        baseline, kl = self.head.baseline(advantages, linear, self.tau, log_prior)
        q = values + (advantages - baseline)
        if slopes is not None and value_slopes is not None:
            slopes = slopes * scale.fineness
            slopes = torch.maximum(slopes, value_slopes.view(-1, *(1,) * len(self.rows.shape)))
        durations = 1 + DURATION_GAIN * of_states[:, 1:] if self.predicts_durations else None
        return Estimates(q, log_prior, advantages, slopes, durations, kl)

    def whole_q(self, estimates: Estimates) -> Tensor:
        """Return Q of the env's own rewards."""
        if estimates.durations is None:
            return estimates.q
        worth = self.output_map.reward_constant * self.output_map.duration
        return estimates.q + self.rows.share_out(worth * estimates.durations)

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
        advantages, _, log_prior, _ = self._advantages(
            self.network(features), observations, features
        )
        return advantages, log_prior

    def stage_logits(self, observations: Arrays) -> Callable[[Tensor, slice], Tensor]:
        features = self.features(observations)
        read = cast(StagedNetwork, self.network).reader(self._checked(self.network(features)))

        def logits(digits: Tensor, stages: slice) -> Tensor:
            priors = self._priors({**observations, CHOSEN: digits}, features)
            log_prior, own = (None if x is None else x[..., stages, :] for x in priors)
            advantages, *_ = self._in_reward_units(read(digits, stages), log_prior, own)
            return policy_logits(advantages, self.tau, log_prior)

        return logits

    def inherit(self, weights: Arrays) -> None:
        """Take another agent's weights and scales, but not its prior."""
        own = {k: v for k, v in self.state_dict().items() if k.startswith("prior.")}
        self.load_state_dict({k: v for k, v in weights.items() if not k.startswith("prior.")} | own)
        if self.prior.absorbed:  # it trails the network, and starts as a copy of it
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
        limit = 1e6 * (self.output_map.size() + self.tau) if self.settings.scale_values else 1e18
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
    ) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
        """Return them in reward units with their tails and without, the prior, and the slopes."""
        rows = self.rows.read(self.network, self._checked(outputs), observations)
        return self._in_reward_units(rows, *self._priors(observations, features))

    def _checked(self, outputs: Tensor) -> Tensor:
        if not self.observations.numbered and outputs.shape[1:] != (self._width,):
            raise UserError(
                f"network._target_={self.blueprint['network']['_target_']} returned shape "
                f"{list(outputs.shape)}. It must return [N, num_outputs], here [N, {self._width}]."
            )
        return outputs

    @property
    def _gain(self) -> Tensor:
        return self.output_map.gains[ADVANTAGES if self.head.has_values else VALUES]

    def _priors(
        self, observations: Arrays, features: Features
    ) -> tuple[Tensor | None, Tensor | None]:
        """Return the prior with the masks, and without them if the outputs have absorbed it."""
        own = self.prior.of(Percept(observations, features, self.tau, self._gain))
        masks = [flat for flat in (self.support, observations.get(MASK)) if flat is not None]
        absorbed = self.rows.arrange(own) if self.prior.absorbed and own is not None else None
        return self.rows.log_prior(own, masks, observations), absorbed

    def _in_reward_units(
        self, outputs: Tensor, log_prior: Tensor | None, absorbed: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
        scale, gain = self.output_map, self._gain
        # Or an action that the prior makes rare would lie in a tail, and never come back.
        if absorbed is not None and self.blueprint["absorbs_before_tails"]:
            outputs, absorbed = outputs - self.tau / gain * absorbed, None
        if not self.head.has_values:
            mapped, slopes = scale(outputs - scale.centre, VALUES)
        elif self.blueprint["tails_from_best"]:  # so that the best actions keep their precision
            best = _best_legal(outputs.detach(), log_prior)
            mapped, slopes = scale(outputs - best, ADVANTAGES)
            mapped = mapped + best
        else:
            mapped, slopes = scale(outputs, ADVANTAGES)
        advantages, linear = mapped * gain, outputs * gain
        if absorbed is not None:
            advantages, linear = (x - self.tau * absorbed for x in (advantages, linear))
        return advantages, linear, log_prior, slopes


def _best_legal(outputs: Tensor, log_prior: Tensor | None) -> Tensor:
    if log_prior is None:
        return outputs.amax(-1, keepdim=True)
    legal = outputs.masked_fill(log_prior.isneginf(), -math.inf)
    return legal.amax(-1, keepdim=True).nan_to_num(neginf=0)


def _run(network: nn.Module, features: Features, bfloat16: bool) -> Tensor:
    if not bfloat16:
        return network(features)
    with torch.autocast(next(network.parameters()).device.type, torch.bfloat16):
        return network(features).float()
