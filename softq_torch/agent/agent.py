"""The soft Q-function: inputs, network, head, prior and temperature as one module."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from softq_torch.components import construct
from softq_torch.envs.actions import ActionSpec
from softq_torch.envs.observations import MASK, ObservationSpec
from softq_torch.errors import UserError
from softq_torch.losses.soft import normalize_log_prior, soft_maximum
from softq_torch.networks.inputs import Features, Inputs
from softq_torch.policies.priors import Percept, Prior, masked

# The keys of a config's network section that are the agent's own, not the network's arguments.
AGENT_KEYS = ("head", "normalize_observations", "scale_values")


class Agent(nn.Module):
    """Maps observations to Q-values in the env's reward units.

    The ``separate`` head has Q = V + A − softmax_τ(A), so that V is exactly the soft value and the
    drift of the values does not disturb the much smaller gaps between actions. The ``shared`` head
    has Q = V + A − mean(A), where every sample trains A, and so the features that both use.

    Args:
        blueprint: Plain values that a checkpoint stores: ``observations``, ``actions``,
            ``network`` and ``prior``.
    """

    tau: Tensor
    value_offset: Tensor
    value_gain: Tensor
    advantage_gain: Tensor

    def __init__(self, blueprint: Mapping[str, Any]) -> None:
        super().__init__()
        self.blueprint = blueprint
        self.observations = ObservationSpec.from_dict(blueprint["observations"])
        self.actions = ActionSpec.from_dict(blueprint["actions"])
        self.num_actions = len(self.actions)
        self.inputs = Inputs(self.observations)
        self.head = blueprint["network"]["head"]
        if self.head == "auto":  # a second set of convolutions costs more than it brings
            has_image = any(leaf.kind == "image" for leaf in self.observations.leaves)
            self.head = "shared" if has_image else "separate"
        self.network = self.make_network(self.num_actions + (self.head == "shared"))
        self.value_network = self.make_network(1) if self.head == "separate" else None
        offers = {"network": self.network, "make_network": self.make_network}
        self.prior = construct(
            blueprint["prior"], Prior, "prior", num_actions=self.num_actions, **offers
        )
        self.register_buffer("tau", torch.tensor(0.0))
        self.register_buffer("value_offset", torch.tensor(0.0))
        self.register_buffer("value_gain", torch.tensor(1.0))
        self.register_buffer("advantage_gain", torch.tensor(1.0))

    @property
    def device(self) -> torch.device:
        return self.tau.device

    def make_network(self, num_outputs: int) -> nn.Module:
        spec = {k: v for k, v in self.blueprint["network"].items() if k not in AGENT_KEYS}
        offers = {"input_shape": self.inputs.shape, "observations": self.observations}
        return construct(spec, nn.Module, "network", num_outputs=num_outputs, **offers)

    def forward(
        self, observations: Mapping[str, Tensor], bfloat16: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """Return Q ``[N, A]`` and the prior's logits, which are ``None`` if it is uniform."""
        features = self.inputs(observations)
        outputs = _run(self.network, features, bfloat16)
        advantages, log_prior = self._advantages(outputs, observations, features)
        if self.head == "plain":
            return advantages + self.value_offset, log_prior
        if self.value_network is None:
            value, baseline = outputs[:, -1:], advantages.mean(-1, keepdim=True)
        else:
            value = _run(self.value_network, features, bfloat16)
            fixed_prior = None if log_prior is None else log_prior.detach()
            baseline = soft_maximum(advantages, self.tau, fixed_prior).value
        value = torch.addcmul(self.value_offset, value, self.value_gain)
        return value + (advantages - baseline), log_prior

    def preferences(self, observations: Mapping[str, Tensor]) -> tuple[Tensor, Tensor | None]:
        """Like ``forward``, but Q only up to a constant for each state: all that acting needs."""
        features = self.inputs(observations)
        return self._advantages(self.network(features), observations, features)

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
        scaled = self.blueprint["network"]["scale_values"]
        limit = 1e6 * (self.value_gain + self.tau) if scaled else 1e18
        return all(
            bool(x.all()) for x in (q.abs() < limit, *map(torch.isfinite, self.parameters()))
        )

    def _advantages(
        self, outputs: Tensor, observations: Mapping[str, Tensor], features: Features
    ) -> tuple[Tensor, Tensor | None]:
        width = self.num_actions + (self.head == "shared")
        if outputs.shape[1:] != (width,):
            raise UserError(
                f"network._target_={self.blueprint['network']['_target_']} returned shape "
                f"{list(outputs.shape)}. It must return [N, num_outputs], here [N, {width}]."
            )
        gain = self.value_gain if self.head == "plain" else self.advantage_gain
        advantages = (outputs[:, :-1] if self.head == "shared" else outputs) * gain
        log_prior = self.prior(Percept(observations, features, self.tau, gain))
        if self.prior.absorbed:
            advantages = advantages - self.tau * log_prior
        if MASK in observations:
            log_prior = masked(log_prior, observations[MASK])
        return advantages, log_prior


def policy_logits(preferences: Tensor, tau: Tensor, log_prior: Tensor | None) -> Tensor:
    """Return log π up to a constant, ``[N, A]``: ``-inf`` exactly where the prior forbids.

    The constant is left out so that the best action stays the best at any temperature.
    """
    if log_prior is None:
        gaps = preferences - preferences.amax(-1, keepdim=True)
        return (gaps / tau.clamp_min(1e-30)).clamp_min(-1e30)
    return soft_maximum(preferences, tau, log_prior).log_ratio + normalize_log_prior(log_prior)


def _run(network: nn.Module, features: Features, bfloat16: bool) -> Tensor:
    if not bfloat16:
        return network(features)
    with torch.autocast(next(network.parameters()).device.type, torch.bfloat16):
        return network(features).float()
