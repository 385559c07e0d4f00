"""The soft Q-function: inputs, network, head, prior and temperature as one module."""

import copy
from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor, nn

from softq_torch.agent.base import SoftQ
from softq_torch.agent.composite import Composite
from softq_torch.agent.heads import Advantages, Scales, choose_head
from softq_torch.agent.memory import ENCODED_WIDTH, Memory
from softq_torch.agent.settings import split
from softq_torch.agent.stretch import ADVANTAGES, VALUES, Stretch
from softq_torch.errors import UserError
from softq_torch.networks.inputs import Features, Inputs, shapes_of
from softq_torch.networks.lookup import Lookup
from softq_torch.priors.basic import Percept, Prior
from softq_torch.spaces.observations import MASK, MEMORY, RECALLED
from softq_torch.support.components import construct, locate

_NEAREST_KNEE = 2.0
_FEWEST_GATED = 16  # fewer inputs tell too few states apart to learn them by heart
_PLAIN_NETWORKS = "softq_torch.networks.MLP", "softq_torch.networks.ConvNet"
_AFTER_AN_ENCODER = {"_target_": "softq_torch.networks.MLP", "hidden_sizes": [64, 64, 64]}


class Agent(SoftQ):
    """Maps observations to Q-values in the env's reward units.

    Args:
        blueprint: Plain values that a checkpoint stores: ``observations``, ``actions``,
            ``network`` and ``prior``; perhaps ``support``, the only actions that it may take;
            ``robust``, whether its scales disregard outliers, which format 1's do not;
            ``inherits_scales``, from the policy that it started as.
    """

    support: Tensor | None
    gates: Tensor | None  # of each feature: see learners/input_gates.py
    value_offset: Tensor
    value_gain: Tensor
    advantage_gain: Tensor

    def __init__(self, blueprint: Mapping[str, Any]) -> None:
        super().__init__(blueprint)
        self.robust = blueprint.get("robust", False)
        self.inherits_scales = blueprint.get("inherits_scales", False)
        self.stretch = Stretch(stored=self.robust)
        self.settings, self._network_spec = split(blueprint["network"])
        self.inputs = Inputs(
            self.observations, self.robust and self.settings.normalize_observations
        )
        self.feature_shape = self.inputs.shape
        self.memory = self._make_memory() if self.settings.memory else None
        self.head = choose_head(self.settings.head, self.observations.has_image)
        self.register_buffer("gates", torch.ones(self._vector_width) if self._is_gated else None)
        self.network = self.make_network(self.num_actions + self.head.extra_outputs)
        self.value_network = self.make_network(1) if self.head.has_value_network else None
        offers = {
            "network": self.network,
            "make_network": self.make_network,
            "make_agent": build_agent,
        }
        self.prior = construct(
            blueprint["prior"],
            Prior,
            "prior",
            num_actions=self.num_actions,
            action_rows=self.rows,
            **offers,
        )
        # The own traces, then any that the prior keeps, then 1 + the previous action.
        traces = self.memory.size if self.memory else 0
        self.state_size = traces + (self.prior.state_size or bool(traces) * self.rows.count)
        support = blueprint.get("support")
        allowed = support and torch.isin(torch.arange(self.num_actions), torch.tensor(support))
        self.register_buffer("support", allowed, persistent=False)
        self.register_buffer("tau", torch.tensor(0.0))
        self.register_buffer("value_offset", torch.tensor(0.0))
        self.register_buffer("value_gain", torch.tensor(1.0))
        self.register_buffer("advantage_gain", torch.tensor(1.0))

    @property
    def scales(self) -> Scales:
        return Scales(self.tau, self.value_offset, self.value_gain, self.advantage_gain)

    @property
    def is_recordable(self) -> bool:
        ours = self.blueprint["network"]["_target_"].startswith("softq_torch.")
        return ours and super().is_recordable

    def variant(self) -> bool:
        return self.stretch.on

    def make_network(self, num_outputs: int) -> nn.Module:
        offers = {"input_shape": self.feature_shape, "observations": self.observations}
        return construct(
            self._network_spec, nn.Module, "network", num_outputs=num_outputs, **offers
        )

    def features(self, observations: Mapping[str, Tensor]) -> Features:
        """Return what the networks read."""
        features = self.ungated_features(observations)
        return features if self.gates is None else cast(Tensor, features) * self.gates

    def ungated_features(self, observations: Mapping[str, Tensor]) -> Features:
        if not self.memory:
            return self.inputs(observations)
        return self.memory.readout(self.recall(observations)[RECALLED][:, : self.memory.size])

    def forward(
        self, observations: Mapping[str, Tensor], bfloat16: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        return self.evaluate(observations, bfloat16)[:2]

    def evaluate(
        self, observations: Mapping[str, Tensor], bfloat16: bool = False
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Also return the weight of each squared error ``[N, A]``, or ``None`` if all are 1.

        It undoes the stretch. As it depends on the state and the action alone, Q* stays the
        fixed point.
        """
        return self._evaluate(observations, bfloat16)[1:]

    def q_and_logits(self, observations: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        preferences, q, log_prior, _ = self._evaluate(observations, False)
        # Not from Q: V would round away the smallest gaps.
        return q, self.head.logits(preferences, self.tau, log_prior)

    def _evaluate(
        self, observations: Mapping[str, Tensor], bfloat16: bool
    ) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
        observations = self.recall(observations)
        features = self.features(observations)
        outputs = _run(self.network, features, bfloat16)
        advantages = self._advantages(outputs, observations, features)
        if self.value_network is not None:
            value = _run(self.value_network, features, bfloat16)
        else:
            value = outputs[:, -1:] if self.head.extra_outputs else self.tau.new_zeros(())
        if advantages.slopes is None:
            q = self.head.q(advantages, self.rows.share_out(value), self._row_scales)
            return advantages.values, q, advantages.log_prior, None
        excess, slopes = self.stretch(value, VALUES)
        # An action that the policy shuns does not train V, or its fine would drag V along. This
        # scales gradients, and changes no value.
        logits = self.head.logits(advantages.values, self.tau, advantages.log_prior).detach()
        share, value = (
            (logits - logits.amax(-1, keepdim=True)).exp(),
            self.rows.share_out(value + excess),
        )
        slopes = self.rows.share_out(slopes) * self.rows.count
        value = value.detach() + share * (value - value.detach())
        q = self.head.q(advantages, value, self._row_scales)
        weights = torch.maximum(advantages.slopes, slopes) ** -2
        return advantages.values, q, advantages.log_prior, weights

    def preferences(self, observations: Mapping[str, Tensor]) -> tuple[Tensor, Tensor | None]:
        observations = self.recall(observations)
        features = self.features(observations)
        advantages = self._advantages(self.network(features), observations, features)
        return advantages.values, advantages.log_prior

    @torch.no_grad()
    def make_room(self, side: int, observations: Mapping[str, Tensor]) -> None:
        """Stretch the low (0) or high (1) outputs, beyond those that these observations give."""
        observations = self.recall(observations)
        features = self.features(observations)
        outputs = self.network(features)
        value = outputs[:, -1] if self.value_network is None else self.value_network(features)
        largest = torch.stack([outputs.abs().max(), value.abs().max()])
        self.stretch.bend(side, (1.5 * largest).clamp_min(_NEAREST_KNEE))

    def inherit(self, weights: Mapping[str, Tensor]) -> None:
        """Take another agent's weights and scales, but not its prior."""
        own = {
            name: value for name, value in self.state_dict().items() if name.startswith("prior.")
        }
        self.load_state_dict({k: v for k, v in weights.items() if not k.startswith("prior.")} | own)
        if self.prior.absorbed:  # it trails the network, and starts as a copy of it
            self.prior.get_submodule("network").load_state_dict(self.network.state_dict())

    def twin(self) -> "Agent":
        """Return a copy with trainable weights of its own, frozen, which shares all else."""
        shared = [*self.buffers(), *(p for p in self.parameters() if not p.requires_grad)]
        memo: dict[int, Any] = {id(item): item for item in (*shared, self.stretch, self.blueprint)}
        return copy.deepcopy(self, memo).requires_grad_(False).eval()

    @torch.no_grad()
    def is_sane(self) -> bool:
        """Weights can be finite and still give values that no return could have."""
        example = self.observations.example(1, self.num_actions)
        q, _ = self({name: torch.from_numpy(x).to(self.device) for name, x in example.items()})
        scaled = self.settings.scale_values and not self.stretch.on
        limit = 1e6 * (self.value_gain + self.tau) if scaled else 1e18
        return all(
            bool(x.all()) for x in (q.abs() < limit, *map(torch.isfinite, self.parameters()))
        )

    @property
    def _row_scales(self) -> Scales:
        return self.scales._replace(value_offset=self.rows.share_out(self.value_offset))

    @property
    def _vector_width(self) -> int:
        """Of the features, or 0 if there is an image among them."""
        first, *others = shapes_of(self.feature_shape)
        return 0 if others or len(first) > 1 else first[0]

    @property
    def _is_gated(self) -> bool:
        """Codes have no scale to turn down, and tiles and users' networks may rely on theirs."""
        settings, leaves = self.settings, self.observations.leaves
        has_amounts = any(leaf.kind == "vector" and not leaf.is_board for leaf in leaves)
        wanted = settings.gate_inputs and settings.normalize_observations
        suits = self._network_spec["_target_"] in _PLAIN_NETWORKS and (
            has_amounts or settings.memory
        )
        return wanted and suits and self._vector_width >= _FEWEST_GATED

    def _next_states(
        self, observations: Mapping[str, Tensor], state: Tensor, length: int
    ) -> Tensor:
        size = self.memory.size if self.memory else 0
        parts = [self.prior.recall({**observations, MEMORY: state[:, size:]}, length)]
        if self.memory:
            previous = state[:, -self.rows.count :]
            parts.insert(
                0, self.memory(self.inputs(observations), state[:, :size], previous, length)
            )
        return torch.cat(parts, 1)

    def _make_memory(self) -> Memory:
        """The configured network comes after the memory if it can, and else before."""
        if issubclass(locate(self._network_spec["_target_"], "network._target_"), Lookup):
            raise UserError(
                "network.memory=true does not suit a table or tiles, which list the features of "
                "one observation. Use network=auto."
            )
        encoder, width = None, self._vector_width
        is_ours = self._network_spec["_target_"] in _PLAIN_NETWORKS
        if not (is_ours and 0 < width <= ENCODED_WIDTH):
            encoder, width = self.make_network(ENCODED_WIDTH), ENCODED_WIDTH
            self._network_spec = _AFTER_AN_ENCODER
        memory = Memory(encoder, width, self.actions)
        self.feature_shape = (memory.size,)
        return memory

    def _advantages(
        self, outputs: Tensor, observations: Mapping[str, Tensor], features: Features
    ) -> Advantages:
        width = self.num_actions + self.head.extra_outputs
        if outputs.shape[1:] != (width,):
            raise UserError(
                f"network._target_={self._network_spec['_target_']} returned shape "
                f"{list(outputs.shape)}. It must return [N, num_outputs], here [N, {width}]."
            )
        gain = self.head.gain(self.scales)
        outputs = outputs[:, : self.num_actions] if self.head.extra_outputs else outputs
        log_prior = self.prior(Percept(observations, features, self.tau, gain))
        values, slopes = outputs * gain, None
        if self.prior.absorbed:
            values = values - self.tau * log_prior
        unstretched = values
        if self.stretch.on:
            excess, slopes = self.stretch(outputs, ADVANTAGES)
            values = values + excess * gain
        rows = self.rows
        log_prior, slopes = (x if x is None else rows.arrange(x) for x in (log_prior, slopes))
        if rows.real is not None:
            log_prior = self.head.masked(log_prior, rows.real)
        for flat in self.support, observations.get(MASK):
            if flat is not None:
                log_prior = self.head.masked(log_prior, rows.allowed(flat))
        return Advantages(rows.arrange(values), rows.arrange(unstretched), log_prior, slopes)


def build_agent(blueprint: Mapping[str, Any]) -> SoftQ:
    """Build what a checkpoint describes, with fresh weights."""
    if "parts" in blueprint:
        return Composite(blueprint, [build_agent(part) for part in blueprint["parts"]])
    return Agent(blueprint)


def _run(network: nn.Module, features: Features, bfloat16: bool) -> Tensor:
    if not bfloat16:
        return network(features)
    with torch.autocast(next(network.parameters()).device.type, torch.bfloat16):
        return network(features).float()
