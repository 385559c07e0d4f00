"""One update, from top to bottom: Q, its targets, the loss, a gradient step, and the scales."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, NotRequired, TypedDict, cast

import numpy as np
import torch
from torch import Tensor, nn

from softq_torch.core.optimizer import ALIGNMENT, Optimizer, descend, flatten_in_place, has_weights
from softq_torch.core.policy import Temperature
from softq_torch.core.value import Agent, Estimates
from softq_torch.losses.diagnostics import Target
from softq_torch.losses.soft import soft_maximum
from softq_torch.losses.targets import Steps, over_dimensions, td_errors
from softq_torch.programs.batches import Batch, BatchProgram
from softq_torch.programs.program import Mode, Outputs
from softq_torch.spaces.observations import RECALLED
from softq_torch.support.ranges import Count, Fraction, Positive, Rate

# The scales move slowly, and following them takes as many operations as the target does.
_RESCALE_EVERY_UPDATES = 8
_LEVEL_STEPS = 25  # the fewest whole steps of the values' level in a run


@dataclass(frozen=True)
class Objective:
    """What Q is to be: the paper's soft Q, or with ``refunds_kl`` the policy's expected return."""

    target: Target
    gamma: float
    refunds_kl: bool = False

    @property
    def state_value(self) -> Literal["soft", "expected"]:
        """What a target bootstraps from: the soft value V, or Eπ[Q] = V + τ·KL."""
        return "expected" if self.refunds_kl else "soft"

    def rewards(
        self, q: Tensor, steps: Steps, tau: Tensor, log_prior: Tensor | None, kl: Tensor | None
    ) -> Tensor:
        """Give back the KL that the next state's soft value charges. ``kl`` is q's, if known."""
        if not self.refunds_kl:
            return steps.rewards
        kl = soft_maximum(q, tau, log_prior).kl if kl is None else kl.view(q.shape[:-1])
        ahead = over_dimensions(kl, steps)[1:].masked_fill(steps.terminated, 0)
        return torch.addcmul(steps.rewards, ahead, tau, value=self.gamma)


class Fit(NamedTuple):
    """The agent's answers for a batch of ``B`` sequences of ``T`` steps. A loss term gets this."""

    observations: Mapping[str, Tensor]  # [(T+1)·B, ...], time first
    steps: Steps  # [T, B], with the rewards that the targets were given
    valid: Tensor  # [T, B], False at the steps between two episodes
    q: Tensor  # [T+1, B, A], with its gradient
    log_prior: Tensor | None
    tau: Tensor
    targets: Tensor  # [T, B]
    unit: Tensor | float  # the typical size of a value
    errors: Tensor  # [T, B], in units, and 0 where not valid
    estimates: Estimates
    rewards: Tensor  # [T, B], the env's own
    weights: Tensor | float  # [B], which undo the sampler's priorities


class UpdateResult(NamedTuple):
    """What an update worked out for its batch's states. It lasts until the next one."""

    batch: Batch
    errors: Tensor  # their sizes, [T, B]
    recalled: Tensor | None  # the memory's state after each


class UpdateSettings(TypedDict):
    """The keys that every learner from sequences has."""

    batch_size: Count
    sequence_length: Count
    prioritize: NotRequired[bool]
    normalize_errors: NotRequired[bool]
    optimizer: NotRequired[Literal["muon", "adam"]]
    lr: Positive
    final_lr_fraction: Fraction
    max_grad_norm: Positive | None
    average_rate: Rate
    target_network: Literal["none", "hard", "polyak"]
    target_period_steps: Count
    target_rate: Rate
    loss_terms: NotRequired[list[str | dict[str, Any]]]
    batch_transforms: NotRequired[list[str | dict[str, Any]]]


class Update:
    """Trains an agent, and keeps the moving average of it that serves as the policy."""

    def __init__(
        self,
        agent: Agent,
        objective: Objective,
        temperature: Temperature,
        terms: Sequence[nn.Module],
        settings: UpdateSettings,
        mode: Mode,
        bfloat16: bool,
        total_updates: float,
    ) -> None:
        self.agent, self.objective, self.terms = agent, objective, terms
        self._temperature, self._settings, self._bfloat16 = temperature, settings, bfloat16
        # Values start far from their level, however few updates the run has.
        self._least_level_rate = min(_LEVEL_STEPS * _RESCALE_EVERY_UPDATES / total_updates, 1.0)
        # Each term has an optimiser of its own, so that its gradient does not clip the agent's.
        self.optimizer, *self._term_optimizers = (
            Optimizer(
                module, settings["max_grad_norm"], settings.get("optimizer") == "muon", bfloat16
            )
            for module in (agent, *filter(has_weights, terms))
        )
        self.policy, self._average = self._follower()
        self._target_agent, self._target_weights = None, None
        if settings["target_network"] != "none":
            self._target_agent, self._target_weights = self._follower()
        self.count = self._target_copies = 0
        self.lr = settings["lr"]
        self.latest: tuple[Batch, Tensor] | None = None  # with its gradient's norm
        self._program = BatchProgram(self._step, mode, "the update", agent.scale.is_centred)

    @property
    def unit(self) -> float:
        return self.agent.scale.sizes.value if self._settings.get("normalize_errors", True) else 1.0

    def pace(self, progress: float) -> float:
        """Return the learning rate's share of its first value, which the scales also move by."""
        return 1 - progress * (1 - self._settings["final_lr_fraction"])

    def __call__(
        self, batch: Batch, weights: np.ndarray, steps: int, progress: float
    ) -> UpdateResult:
        """Learn from weighted sequences, with the schedules where they stand after ``steps``."""
        settings, unit = self._settings, self.unit
        self.count += 1
        pace = self.pace(progress)
        self.lr = settings["lr"] * pace
        # A plain mean at first, so that the initial weights do not linger.
        averaging = max(settings["average_rate"], 1 / self.count)
        numbers = *self.optimizer.rates(self.lr, self.count), averaging, unit
        outputs: Any = self._program(batch, weights, numbers)  # which is _step
        norm, q, log_prior, errors, mean_error, recalled = outputs
        self.latest = batch, norm
        copies = steps // settings["target_period_steps"]
        if settings["target_network"] == "hard" and copies > self._target_copies:
            self._target_copies = copies
            cast(Tensor, self._target_weights).copy_(self.optimizer.weights)
        if self.count % _RESCALE_EVERY_UPDATES == 0 and (real := batch.valid).any():
            # A filler step has no error, and its state is a final one, whose Q is never learned.
            log_prior = None if log_prior is None else log_prior.expand_as(q)[:-1][real]
            q, error = q[:-1][real], unit * errors[real].median().item()
            rescale(self.agent, self._temperature, q, log_prior, error, progress, pace)
            self.agent.scale.correct_level(unit * mean_error.item(), pace, self._least_level_rate)
        return UpdateResult(batch, errors, recalled)

    def _step(self, batch: Batch, weights: Tensor, numbers: Tensor) -> Outputs:
        """All of an update's tensor work. It reads no tensor's value, so it can be recorded."""
        rates, averaging, unit = numbers[:2], numbers[2], numbers[3]
        fit = self.fit(batch, unit, weights)
        norm, *_ = descend(self.loss(fit), rates, self.optimizer, *self._term_optimizers)
        self._average.lerp_(self.optimizer.weights, averaging)
        self.agent.prior.follow(self.agent.network)
        if self._target_weights is not None and self._settings["target_network"] == "polyak":
            self._target_weights.lerp_(self.optimizer.weights, self._settings["target_rate"])
        errors, recalled = fit.errors.detach(), fit.observations.get(RECALLED)
        mean_error = (errors * weights).sum() / batch.valid.sum().clamp_min(1)
        outputs = norm, fit.q, fit.log_prior, errors.abs(), mean_error, recalled
        return [None if output is None else output.detach() for output in outputs]

    def fit(self, batch: Batch, unit: Tensor | float, weights: Tensor | float = 1.0) -> Fit:
        """Return Q of a batch, its targets, and the errors between them."""
        agent, objective, length = self.agent, self.objective, len(batch.valid) + 1
        given, steps = agent.factors.along(batch.observations, batch.steps)
        observations, shape = agent.recall(given, length), (length, -1, *agent.factors.shape)
        estimates = agent.estimate(observations, self._bfloat16)
        q, log_prior = estimates.q.reshape(shape), estimates.log_prior
        if log_prior is not None and log_prior.dim() == q.dim() - 1:
            log_prior = log_prior.reshape(shape)

        bootstrap, kl = q.detach(), estimates.kl
        if (trailing := self._target_agent) is not None:
            bootstrap = trailing.estimate(trailing.recall(given, length), self._bfloat16).q
            bootstrap, kl = bootstrap.reshape(shape), None
        steps = steps._replace(rewards=agent.scale.rewards(steps.rewards))
        steps = steps._replace(
            rewards=objective.rewards(bootstrap, steps, agent.tau, log_prior, kl)
        )
        targets = objective.target(
            bootstrap, steps, gamma=objective.gamma, tau=agent.tau, log_prior=log_prior
        )

        units = agent.scale.error_units(estimates.values, steps, unit)
        errors = td_errors(q, steps, targets, batch.valid) / units
        documented = (
            observations,
            steps,
            batch.valid,
            q,
            log_prior,
            agent.tau,
            targets,
            unit,
            errors,
        )
        return Fit(*documented, estimates, batch.steps.rewards, weights)

    def loss(self, fit: Fit) -> Tensor:
        losses = fit.errors.square()
        if (own := self.agent.scale.losses(fit.estimates.values, fit.steps, fit.unit)) is not None:
            losses = losses + own * fit.valid
        loss = (losses * fit.weights).mean()
        of_prior = self.agent.prior.loss(fit.log_prior, fit.steps.actions, fit.valid)
        return sum(
            (term(fit) for term in self.terms), loss if of_prior is None else loss + of_prior
        )

    def state_dict(self) -> dict[str, Any]:
        weights = self._target_weights
        return {
            "count": self.count,
            "optimizer": self.optimizer.state_dict(),
            "terms": [dict(term.state_dict()) for term in self.terms],
            "term_optimizers": [optimizer.state_dict() for optimizer in self._term_optimizers],
            "target_weights": None if weights is None else self.optimizer.packed(weights),
            "target_copies": self._target_copies,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.count, self._target_copies = state["count"], state["target_copies"]
        parts: Any = self.optimizer, *self.terms, *self._term_optimizers
        stored = state["optimizer"], *state["terms"], *state["term_optimizers"]
        for part, own in zip(parts, stored, strict=True):
            part.load_state_dict(own)
        if self._target_weights is not None:
            self.optimizer.unpack(state["target_weights"], self._target_weights)

    def _follower(self) -> tuple[Agent, Tensor]:
        twin = self.agent.twin()
        own = dict(zip(map(id, self.agent.parameters()), twin.parameters(), strict=True))
        return twin, flatten_in_place([own[id(p)] for p in self.optimizer.parameters], ALIGNMENT)


@torch.inference_mode()
def rescale(
    agent: Agent,
    temperature: Temperature,
    q: Tensor,
    log_prior: Tensor | None,
    error: float,
    progress: float,
    pace: float,
) -> None:
    """Let τ and the scale follow the agent's Q in some recent states, and its typical error."""
    scale, coarse = agent.scale, agent.factors.coarse
    prior = None if log_prior is None else coarse(log_prior)
    temperature.adapt(coarse(q), agent.tau, prior, error / scale.sizes.advantage, progress)
    scale.follow(q, log_prior, error, pace)
    temperature.apply(agent.tau, scale.sizes.advantage)
