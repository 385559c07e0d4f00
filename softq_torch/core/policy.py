"""The Boltzmann policy, π ∝ πd·exp(Q/τ): its prior, its temperature, and what acts by it."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from softq_torch.core.actions import ActionFactors, EntityFactors, IndependentFactors
from softq_torch.core.staged_actions import AutoregressiveFactors
from softq_torch.losses.soft import normalize_log_prior, soft_maximum
from softq_torch.networks.inputs import Features
from softq_torch.spaces.actions import ActionSpec, StagedActions
from softq_torch.spaces.observations import CHOSEN, MEMORY, RECALLED, ObservationSpec

# The change of log τ for each unit by which the KL's share misses its target.
_RATE = 0.15
_INHERITED, _EASING = 6.0, 0.95
_STEPS_FOR_ONE_ERROR = 256  # in a log of this size, τ is the typical TD error


def policy_logits(preferences: Tensor, tau: Tensor, log_prior: Tensor | None) -> Tensor:
    """Return log π up to a constant, ``[N, A]``: ``-inf`` exactly where the prior forbids.

    The constant is left out so that the best action stays the best at any temperature.
    """
    if log_prior is None:
        gaps = preferences - preferences.amax(-1, keepdim=True)
        return (gaps / tau.clamp_min(1e-30)).clamp_min(-1e30)
    log_prior = normalize_log_prior(log_prior)
    return (
        policy_logits(preferences.masked_fill(log_prior.isneginf(), -math.inf), tau, None)
        + log_prior
    )


class Percept(NamedTuple):
    """What a prior may look at, for ``N`` states."""

    observations: Mapping[str, Tensor]  # as the env gave them
    features: Features  # as the agent's network reads them
    tau: Tensor
    advantage_gain: Tensor  # reward units per unit of the network's output


class Prior(nn.Module):
    """``forward`` returns logits that broadcast to ``[N, A]``, or ``None`` if it is uniform."""

    # Whether the network's outputs stand for Q + τ·log πd, so that a moving prior moves Q and
    # leaves the policy where it is.
    absorbed = False
    state_size = 0  # of a memory of its own

    def forward(self, percept: Percept) -> Tensor | None:
        raise NotImplementedError

    def of(self, percept: Percept) -> Tensor | None:
        """Call ``forward`` with float32 observations, which a user's weights can multiply."""
        return self(percept._replace(observations=in_float32(percept.observations)))

    def recall(self, observations: Mapping[str, Tensor], length: int) -> Tensor:
        """Return its part of the agent's state, after these steps."""
        return observations[MEMORY]

    def loss(self, log_prior: Tensor | None, actions: Tensor, valid: Tensor) -> Tensor | None:
        """Return a term that trains this prior's own weights, from its output ``[T+1, B, A]``."""
        return None

    def follow(self, network: nn.Module) -> None:
        """Called with the agent's network after every update."""


class UniformPrior(Prior):
    def forward(self, percept: Percept) -> None:
        return None


class AutoPrior(UniformPrior):
    """Uniform. Under ``tau=auto`` the targets do not charge its KL: see docs/architecture.md."""


def in_float32(arrays: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: x.float() if x.dtype == torch.float64 else x for name, x in arrays.items()}


def factors_for(actions: ActionSpec, observations: ObservationSpec) -> ActionFactors:
    if observations.numbered:
        return EntityFactors(actions, observations)
    if isinstance(actions, StagedActions):
        return AutoregressiveFactors(actions)
    return IndependentFactors(actions) if actions.index_shape else ActionFactors(actions)


class SoftQ(nn.Module):
    """``forward`` gives Q ``[N, A]`` in the env's reward units, and the prior's logits or ``None``.

    ``blueprint`` holds the plain values that it is built from, which a checkpoint stores.
    """

    state_size = 0  # of what it carries between steps, which ends with 1 + the previous action

    def __init__(self, blueprint: Mapping[str, Any]) -> None:
        super().__init__()
        self.blueprint = blueprint
        self.tau = nn.Buffer(torch.tensor(0.0))
        self.observations = ObservationSpec.from_dict(blueprint["observations"])
        self.actions = ActionSpec.from_dict(blueprint["actions"])
        self.num_actions = len(self.actions)
        self.factors = factors_for(self.actions, self.observations)

    @property
    def device(self) -> torch.device:
        return self.tau.device

    @property
    def limits(self) -> Mapping[str, float]:
        """Those on its costs, by name."""
        return self.blueprint.get("limits", {})

    @property
    def multipliers(self) -> dict[str, float]:
        return {}

    @property
    def needs_draws(self) -> bool:
        """Whether only the drawn policy is known to keep to its limits."""
        return False

    @property
    def is_recordable(self) -> bool:
        """Whether its operations are known to be the same at every call. A user's may not be."""
        return all(
            type(m).__module__.startswith(("softq_torch.", "torch.nn."))
            and not getattr(m, "runs_users_code", False)
            for m in self.modules()
        )

    def recall(self, observations: Mapping[str, Tensor], length: int = 1) -> Mapping[str, Tensor]:
        """Add the memory's state after each of ``length`` consecutive steps, time first.

        With no state given, the episodes start here. With no memory, this does nothing.
        """
        if not self.state_size or RECALLED in observations:
            return observations
        if (state := observations.get(MEMORY)) is None:
            state = self.tau.new_zeros(next(iter(observations.values())).shape[0], self.state_size)
        return {**observations, RECALLED: self._next_states(observations, state, length)}

    def preferences(self, observations: Mapping[str, Tensor]) -> tuple[Tensor, Tensor | None]:
        """Like ``forward``, but Q only up to a constant for each state: all that acting needs."""
        return self(observations)

    def logits(self, observations: Mapping[str, Tensor]) -> Tensor:
        """Return the Boltzmann policy's logits, ``[N, A]``, with ``-inf`` at forbidden actions."""
        preferences, log_prior = self.preferences(observations)
        return policy_logits(preferences, self.tau, log_prior)

    def stage_logits(
        self, observations: Mapping[str, Tensor], order_suffices: bool = False
    ) -> Callable[[Tensor, slice], Tensor]:
        """Return a function that gives the logits of a round of stages, after these choices."""
        return lambda digits, stages: self.logits({**observations, CHOSEN: digits})[:, stages]

    def q_and_logits(self, observations: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        q, log_prior = self(observations)
        return q, policy_logits(q, self.tau, log_prior)

    def _next_states(
        self, observations: Mapping[str, Tensor], state: Tensor, length: int
    ) -> Tensor:
        raise NotImplementedError


class Temperature:
    """A τ that the user has fixed."""

    relative: float | None = None  # an automatic τ, as a multiple of the advantage scale

    def inherit(self, relative: float) -> None:
        """Take note of the τ of the run that this one starts from."""

    def adapt(
        self, q: Tensor, tau: Tensor, log_prior: Tensor | None, error: float, progress: float
    ) -> None:
        """``error`` is the typical TD error, as a multiple of the advantage scale."""

    def apply(self, tau: Tensor, advantage_scale: float) -> None:
        if self.relative is not None:
            tau.fill_(self.relative * advantage_scale)


class AutoTemperature(Temperature):
    """Steers τ until the policy's KL from the prior is ``target_kl`` times the greedy policy's.

    τ stays between ``low`` and ``high`` times a typical reward, and starts at ``high``. That bound
    falls to ``low`` over the run, since the policy that is kept should not plan for its own noise.
    It falls by a constant factor, so that each size of gap is learned for an equal time.
    """

    relative: float

    def __init__(self, target_kl: float, low: float, high: float) -> None:
        self._target, self._low, self._high = target_kl, low, high
        self.relative = high

    def inherit(self, relative: float) -> None:
        """Start above an earlier run's τ. At a lower one, the policy would trust that Q more."""
        self.relative = max(self.relative, _INHERITED * relative)

    def adapt(
        self, q: Tensor, tau: Tensor, log_prior: Tensor | None, error: float, progress: float
    ) -> None:
        both = (tau * tau.new_tensor([0, 1])).view(2, *(1,) * q.dim())
        greedy, soft = soft_maximum(q, both, log_prior).kl.view(2, -1).mean(1).tolist()
        miss = min(soft / max(greedy, 1e-6), 1) - self._target
        high = self._high ** (1 - progress) * self._low**progress
        if self.relative > self._high:  # it was inherited
            high = _EASING * self.relative
        self.relative = min(max(self.relative * math.exp(_RATE * miss), self._low), high)


class EvidenceTemperature(AutoTemperature):
    """With a log alone, τ follows Q's own error, which more steps make smaller.

    An action then wins over the logger's only by a gain that is large beside that error, and the
    rarer the action was, the larger.
    """

    def __init__(self, steps: int, low: float, high: float) -> None:
        super().__init__(0.0, low, high)
        # Less than a mean's error would fall, since a longer log also has more states to learn.
        self._errors = (_STEPS_FOR_ONE_ERROR / steps) ** 0.25

    def adapt(
        self, q: Tensor, tau: Tensor, log_prior: Tensor | None, error: float, progress: float
    ) -> None:
        wanted = min(max(self._errors * error, self._low), self._high)
        self.relative *= (wanted / self.relative) ** _RATE
