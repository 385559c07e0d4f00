"""One gradient step on a batch of sequences."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, NotRequired, TypedDict

import numpy as np
import torch
from torch import Tensor

from softq_torch.agent.agent import Agent
from softq_torch.learners.base import Parts
from softq_torch.learners.metrics import batch_metrics
from softq_torch.learners.scales.calibration import Calibration
from softq_torch.losses.loss import td_errors
from softq_torch.losses.steps import at_actions
from softq_torch.networks.optimizer import ALIGNMENT, Optimizer, flatten_in_place
from softq_torch.programs.program import Program
from softq_torch.programs.tape import Outputs
from softq_torch.replay.buffer import Batch
from softq_torch.replay.hooks import UpdateResult
from softq_torch.spaces.observations import RECALLED
from softq_torch.support.ranges import Count, Fraction, Positive, Rate
from softq_torch.support.transfer import upload

# Adapting τ takes as many operations as the target does, and τ moves slowly.
_ADAPT_EVERY_UPDATES = 8
# A share of max_grad_norm. Adam would remember a fine's first gradients for a thousand updates.
_CLIPPING_WITH_OUTLIERS = 0.04


class UpdateSettings(TypedDict):
    """The keys that every learner from sequences has."""

    batch_size: Count
    sequence_length: Count
    optimizer: NotRequired[Literal["muon", "adam"]]  # runs stored without it used Adam
    lr: Positive
    final_lr_fraction: Fraction
    max_grad_norm: Positive
    average_rate: Rate
    target_network: Literal["none", "hard", "polyak"]
    target_period_steps: Count
    target_rate: Rate


class Fit(NamedTuple):
    """Q and the prior have no gradient."""

    loss: Tensor
    q: Tensor
    log_prior: Tensor | None
    errors: Tensor


class SequenceUpdate:
    """Trains ``parts.agent``, and keeps the moving average of it that serves as the policy.

    Nothing here reads a tensor's value, so the host never waits for the device.
    """

    def __init__(self, parts: Parts, settings: UpdateSettings, calibration: Calibration) -> None:
        self._parts, self._settings, self._calibration = parts, settings, calibration
        self._agent = parts.agent
        muon = settings.get("optimizer") == "muon"
        self.optimizer = Optimizer(self._agent, settings["max_grad_norm"], muon, parts.bfloat16)
        self.policy, self._average = self._follower()
        self._target_agent: Agent | None = None
        self._target_weights: Tensor | None = None
        if settings["target_network"] != "none":
            self._target_agent, self._target_weights = self._follower()
        self.count = 0
        self._lr = settings["lr"]
        self._target_copies = 0
        self._latest: tuple[Batch, Tensor] | None = None
        self._names: list[str] = []
        self._program = Program(self._step, parts.mode, "the update", self._agent.variant)

    @property
    def loss_weight(self) -> float:
        return self._calibration.return_scale**-2

    def __call__(self, batch: Batch, steps: int) -> UpdateResult:
        """Learn from ``batch``, with the schedules where they stand after ``steps``."""
        settings, temperature = self._settings, self._parts.temperature
        progress = min(steps / self._parts.total_steps, 1.0)
        self.count += 1
        self._lr = settings["lr"] * (1 - progress * (1 - settings["final_lr_fraction"]))
        # A plain mean at first, so that the initial weights do not linger.
        averaging = max(settings["average_rate"], 1 / self.count)
        rates = self.optimizer.rates(self._lr, self.count)
        numbers = np.array([*rates, self.loss_weight, averaging], np.float32)
        schedule_values = upload({"schedule_values": numbers}, self._agent.device)[
            "schedule_values"
        ]
        self._names = list(batch.observations)
        norm, q, log_prior, recalled = self._program(schedule_values, *batch.tensors())
        assert norm is not None
        assert q is not None
        self._latest = batch, norm

        self._copy_to_target_network(steps)
        if temperature and self.count % _ADAPT_EVERY_UPDATES == 0:
            temperature.adapt(q, self._agent.tau, log_prior, batch.steps)
            self._agent.tau.copy_(temperature.tau(self._calibration.reward_scale))
        return UpdateResult(batch, recalled)

    def loss(
        self,
        batch: Batch,
        weight: Tensor | float = 1.0,
        recalled: Mapping[str, Tensor] | None = None,
    ) -> Fit:
        q, log_prior, targets, weights = self._evaluate(batch, recalled)
        errors = td_errors(q, batch.steps, targets, batch.valid)
        squares = errors.square()
        if weights is not None:
            weights = at_actions(weights.reshape(q.shape), batch.steps.actions)
            squares = squares * weights.view(*squares.shape, -1).amin(-1)
        loss = squares.mean() * weight
        prior_loss = self._agent.prior.loss(log_prior, batch.steps.actions, batch.valid)
        if prior_loss is not None:
            loss = loss + prior_loss
        prior = None if log_prior is None else log_prior.detach()
        return Fit(loss, q.detach(), prior, errors)

    @torch.inference_mode()
    def metrics(self) -> dict[str, float]:
        if self._latest is None:
            return {}
        batch, gradient_norm = self._latest
        q, log_prior, targets, _ = self._evaluate(batch)
        return batch_metrics(self._parts, batch, q, log_prior, targets) | {
            "loss/gradient_norm": gradient_norm.item(),
            "loss/learning_rate": self._lr,
        }

    def state_dict(self) -> dict[str, Any]:
        weights = self._target_weights
        return {
            "count": self.count,
            "optimizer": self.optimizer.state_dict(),
            "target_weights": None if weights is None else self.optimizer.packed(weights),
            "target_copies": self._target_copies,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.count, self._target_copies = state["count"], state["target_copies"]
        self.optimizer.load_state_dict(state["optimizer"])
        if self._target_weights is not None:
            self.optimizer.unpack(state["target_weights"], self._target_weights)

    def _step(self, schedule_values: Tensor, *tensors: Tensor) -> Outputs:
        """All of an update's tensor work. Whatever changes between updates comes in ``schedule_values``."""
        batch = Batch.from_tensors(self._names, tensors)
        recalled = self._agent.recall(batch.observations, len(batch.valid) + 1)
        loss, q, log_prior, _ = self.loss(batch, schedule_values[2], recalled)
        clipping = _CLIPPING_WITH_OUTLIERS if self._agent.stretch.on else 1.0
        norm = self.optimizer.step(self.optimizer.gradient(loss), schedule_values[:2], clipping)
        self._average.lerp_(self.optimizer.weights, schedule_values[3])
        self._agent.prior.follow(self._agent.network)
        if self._target_weights is not None and self._settings["target_network"] == "polyak":
            self._target_weights.lerp_(self.optimizer.weights, self._settings["target_rate"])
        return norm, q, log_prior, recalled[RECALLED].detach() if RECALLED in recalled else None

    def _evaluate(
        self, batch: Batch, recalled: Mapping[str, Tensor] | None = None
    ) -> tuple[Tensor, Tensor | None, Tensor, Tensor | None]:
        parts, length = self._parts, len(batch.valid) + 1
        recalled = recalled or self._agent.recall(batch.observations, length)
        shape = -1, batch.valid.shape[1], *self._agent.rows.shape
        q, log_prior, weights = self._agent.evaluate(recalled, parts.bfloat16)
        q = bootstrap = q.reshape(shape)
        if log_prior is not None and log_prior.dim() == q.dim() - 1:
            log_prior = log_prior.reshape(shape)
        if self._target_agent is not None:
            recalled = self._target_agent.recall(batch.observations, length)
            bootstrap = self._target_agent(recalled, parts.bfloat16)[0].reshape(shape)
        targets = parts.target(
            bootstrap, batch.steps, gamma=parts.gamma, tau=self._agent.tau, log_prior=log_prior
        )
        return q, log_prior, targets, weights

    def _follower(self) -> tuple[Agent, Tensor]:
        twin = self._agent.twin()
        own = dict(zip(map(id, self._agent.parameters()), twin.parameters(), strict=True))
        return twin, flatten_in_place([own[id(p)] for p in self.optimizer.parameters], ALIGNMENT)

    def _copy_to_target_network(self, steps: int) -> None:
        copies = steps // self._settings["target_period_steps"]
        if self._settings["target_network"] == "hard" and copies > self._target_copies:
            assert self._target_weights is not None
            self._target_copies = copies
            self._target_weights.copy_(self.optimizer.weights)
