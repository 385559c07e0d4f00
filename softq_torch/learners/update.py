"""One gradient step on a batch of sequences."""

from typing import Any, Literal, NotRequired, TypedDict

import numpy as np
import torch
from torch import Tensor

from softq_torch.agent.agent import Agent
from softq_torch.learners.base import Parts
from softq_torch.learners.metrics import batch_metrics
from softq_torch.learners.objective import Objective
from softq_torch.learners.scales.scales import Scales
from softq_torch.networks.optimizer import ALIGNMENT, Optimizer, flatten_in_place
from softq_torch.programs.program import Program
from softq_torch.programs.tape import Outputs
from softq_torch.replay.buffer import Batch
from softq_torch.replay.hooks import UpdateResult
from softq_torch.spaces.observations import RECALLED
from softq_torch.support.ranges import Count, Fraction, Positive, Rate
from softq_torch.support.transfer import upload

# The scales move slowly, and following them takes as many operations as the target does.
_RESCALE_EVERY_UPDATES = 8
_LEVEL_STEPS = 25  # whole steps of the values' level, over an offline run


class UpdateSettings(TypedDict):
    """The keys that every learner from sequences has."""

    batch_size: Count
    sequence_length: Count
    optimizer: NotRequired[Literal["muon", "adam"]]
    lr: Positive
    final_lr_fraction: Fraction
    max_grad_norm: Positive
    average_rate: Rate
    target_network: Literal["none", "hard", "polyak"]
    target_period_steps: Count
    target_rate: Rate
    loss_terms: NotRequired[list[str | dict[str, Any]]]


class SequenceUpdate:
    """Trains ``parts.agent``, and keeps the moving average of it that serves as the policy."""

    def __init__(self, parts: Parts, settings: UpdateSettings) -> None:
        self._parts, self._settings, self._agent = parts, settings, parts.agent
        muon = settings.get("optimizer") == "muon"
        self.optimizer = Optimizer(self._agent, settings["max_grad_norm"], muon, parts.bfloat16)
        self.policy, self._average = self._follower()
        target_agent, self._target_weights = None, None
        if settings["target_network"] != "none":
            target_agent, self._target_weights = self._follower()
        self.scales = Scales(parts, centres_rewards=True)
        self.objective = Objective(
            parts, target_agent, self.is_centred, settings.get("loss_terms", [])
        )
        self.count = self._target_copies = 0
        self._lr = settings["lr"]
        self._latest: tuple[Batch, Tensor] | None = None
        self._names: list[str] = []
        self._program = Program(self._step, parts.mode, "the update", self.is_centred)

    def is_centred(self) -> bool:
        return self.scales.values.constant != 0

    def __call__(self, batch: Batch, weights: np.ndarray, steps: int) -> UpdateResult:
        """Learn from weighted sequences, with the schedules where they stand after ``steps``."""
        settings, progress = self._settings, min(steps / self._parts.total_steps, 1.0)
        self.count += 1
        self._lr = settings["lr"] * (1 - progress * (1 - settings["final_lr_fraction"]))
        # A plain mean at first, so that the initial weights do not linger.
        averaging = max(settings["average_rate"], 1 / self.count)
        rates, unit = self.optimizer.rates(self._lr, self.count), self.scales.values.sizes.value
        numbers = np.concatenate([(*rates, averaging, unit), weights], dtype=np.float32)
        schedule_values = upload({"numbers": numbers}, self._agent.device)["numbers"]
        self._names = list(batch.observations)
        norm, q, log_prior, errors, recalled, mean_error = self._program(
            schedule_values, *batch.tensors()
        )
        assert norm is not None
        assert q is not None
        assert errors is not None
        assert mean_error is not None
        self._latest = batch, norm
        self._copy_to_target_network(steps)
        if self.count % _RESCALE_EVERY_UPDATES == 0:
            self.scales.values.follow(q, log_prior, unit * errors.median().item(), progress)
            # A log's values are far from where they start, however few updates the run has.
            share = progress * _RESCALE_EVERY_UPDATES / self.count
            hurry = 0.0 if self._parts.collector else min(_LEVEL_STEPS * share, 1.0)
            self.scales.values.mend_level(unit * mean_error.item(), progress, hurry)
        return UpdateResult(batch, errors, recalled)

    @torch.inference_mode()
    def metrics(self) -> dict[str, float]:
        if self._latest is None:
            return {}
        batch, gradient_norm = self._latest
        return batch_metrics(self._parts, self.objective.fit(batch, 1.0)) | {
            "loss/gradient_norm": gradient_norm.item(),
            "loss/learning_rate": self._lr,
            "values/scale": self.scales.values.sizes.value,
        }

    def state_dict(self) -> dict[str, Any]:
        weights = self._target_weights
        return {
            "count": self.count,
            "optimizer": self.optimizer.state_dict(),
            "scales": self.scales.state_dict(),
            "target_weights": None if weights is None else self.optimizer.packed(weights),
            "target_copies": self._target_copies,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.count, self._target_copies = state["count"], state["target_copies"]
        self.optimizer.load_state_dict(state["optimizer"])
        self.scales.load_state_dict(state["scales"])
        if self._target_weights is not None:
            self.optimizer.unpack(state["target_weights"], self._target_weights)

    def _step(self, schedule_values: Tensor, *tensors: Tensor) -> Outputs:
        """All of an update's tensor work. It reads no tensor's value, so it can be recorded."""
        rates, averaging, unit = schedule_values[:2], schedule_values[2], schedule_values[3]
        fit = self.objective.fit(Batch.from_tensors(self._names, tensors), unit)
        loss = self.objective.loss(fit, weights=schedule_values[4:])
        norm = self.optimizer.step(self.optimizer.gradient(loss), rates)
        self._average.lerp_(self.optimizer.weights, averaging)
        self._agent.prior.follow(self._agent.network)
        if self._target_weights is not None and self._settings["target_network"] == "polyak":
            self._target_weights.lerp_(self.optimizer.weights, self._settings["target_rate"])
        mean_error = (fit.errors.detach() * schedule_values[4:]).mean()
        outputs = fit.q, fit.log_prior, fit.errors.abs(), fit.observations.get(RECALLED), mean_error
        return norm, *(None if output is None else output.detach() for output in outputs)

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
