"""One gradient step on a batch of sequences."""

from typing import Any, Literal, NotRequired, TypedDict

import torch
from torch import Tensor

from softq_torch.agent.agent import Agent
from softq_torch.learners.base import Parts
from softq_torch.learners.metrics import batch_metrics
from softq_torch.learners.optimizer import Optimizer, flatten_in_place
from softq_torch.learners.scales.calibration import Calibration
from softq_torch.losses.loss import td_errors
from softq_torch.losses.steps import at_actions
from softq_torch.replay.buffer import Batch
from softq_torch.support.ranges import Count, Fraction, Positive, Rate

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
        self._loss_weight = torch.ones((), device=self._agent.device)
        self._latest: tuple[Batch, Tensor] | None = None
        self._loss, self._descend = self.loss, self.optimizer.step
        if parts.compile:
            mode = "reduce-overhead" if self._agent.device.type == "cuda" else None
            self._loss = torch.compile(self.loss, fullgraph=True, dynamic=False, mode=mode)
            self._descend = torch.compile(self.optimizer.step, fullgraph=True, dynamic=False)

    def __call__(self, batch: Batch, steps: int) -> None:
        """Learn from ``batch``, with the schedules where they stand after ``steps``."""
        settings, temperature = self._settings, self._parts.temperature
        progress = min(steps / self._parts.total_steps, 1.0)
        self.count += 1
        self._lr = settings["lr"] * (1 - progress * (1 - settings["final_lr_fraction"]))
        self.optimizer.prepare(self._lr, self.count)
        self._loss_weight.fill_(self._calibration.return_scale**-2)
        if self._parts.compile:
            torch.compiler.cudagraph_mark_step_begin()
        loss, q, log_prior = self._loss(batch)
        clipping = _CLIPPING_WITH_OUTLIERS if self._agent.stretch.on else 1.0
        self._latest = batch, self._descend(self.optimizer.gradient(loss), clipping)

        # A plain mean at first, so that the initial weights do not linger.
        self._average.lerp_(self.optimizer.weights, max(settings["average_rate"], 1 / self.count))
        self._agent.prior.follow(self._agent.network)
        self._move_target_network(steps)
        if temperature and self.count % _ADAPT_EVERY_UPDATES == 0:
            temperature.adapt(q, self._agent.tau, log_prior)
            self._agent.tau.copy_(temperature.tau(self._calibration.reward_scale))

    def loss(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the loss, and Q and the prior without their gradients."""
        q, log_prior, targets, weights = self._evaluate(batch)
        squares = td_errors(q, batch.steps, targets, batch.valid).square()
        if weights is not None:
            squares = squares * at_actions(weights.view(q.shape), batch.steps.actions)
        loss = squares.mean() * self._loss_weight
        prior_loss = self._agent.prior.loss(log_prior, batch.steps.actions, batch.valid)
        if prior_loss is not None:
            loss = loss + prior_loss
        return loss, q.detach(), None if log_prior is None else log_prior.detach()

    @torch.no_grad()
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
        return {
            "count": self.count,
            "optimizer": self.optimizer.state_dict(),
            "target_weights": self._target_weights,
            "target_copies": self._target_copies,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.count, self._target_copies = state["count"], state["target_copies"]
        self.optimizer.load_state_dict(state["optimizer"])
        if self._target_weights is not None:
            self._target_weights.copy_(state["target_weights"])

    def _evaluate(self, batch: Batch) -> tuple[Tensor, Tensor | None, Tensor, Tensor | None]:
        parts = self._parts
        shape = -1, batch.valid.shape[1], self._agent.num_actions
        q, log_prior, weights = self._agent.evaluate(batch.observations, parts.bfloat16)
        q = bootstrap = q.view(shape)
        if log_prior is not None and log_prior.dim() > 1:
            log_prior = log_prior.view(shape)
        if self._target_agent is not None:
            bootstrap = self._target_agent(batch.observations, parts.bfloat16)[0].view(shape)
        targets = parts.target(
            bootstrap, batch.steps, gamma=parts.gamma, tau=self._agent.tau, log_prior=log_prior
        )
        return q, log_prior, targets, weights

    def _follower(self) -> tuple[Agent, Tensor]:
        twin = self._agent.twin()
        own = dict(zip(map(id, self._agent.parameters()), twin.parameters(), strict=True))
        return twin, flatten_in_place([own[id(leader)] for leader in self.optimizer.parameters])

    def _move_target_network(self, steps: int) -> None:
        if self._target_weights is None:
            return
        if self._settings["target_network"] == "polyak":
            self._target_weights.lerp_(self.optimizer.weights, self._settings["target_rate"])
        elif (copies := steps // self._settings["target_period_steps"]) > self._target_copies:
            self._target_copies = copies
            self._target_weights.copy_(self.optimizer.weights)
