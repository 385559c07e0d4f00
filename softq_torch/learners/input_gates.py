"""Turning down the inputs that a network only learns by heart."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import grad

from softq_torch.learners.base import Parts
from softq_torch.learners.update import SequenceUpdate
from softq_torch.losses.steps import over_dimensions, taken
from softq_torch.programs.program import Mode, Program
from softq_torch.replay.buffer import Batch, SequenceBuffer
from softq_torch.replay.hooks import LearnerHook
from softq_torch.support.transfer import upload

_FEWEST_SEQUENCES = 16
_RATE = 0.15  # of a gate's logarithm, for each deviation of its gradient
_TOLL = 0.1  # the mean gradient, in deviations, that an input must bring to stay open
_LIFT = 0.5  # in deviations, of a closed gate whose input has the largest effect on Q
_REOPENING = 0.1
_NARROWEST = -4.0


class InputGates(LearnerHook):
    """Moves the agent's gates down the gradient of the loss on steps that it has not yet learned.

    On those it has, noise looks useful, since it tells them apart. The gates move only while the
    targets are mostly noise, and else open again: a clean task needs its many weak inputs. They
    only reparametrise Q, and none closes fully, so an input that comes to matter can come back.
    """

    def __init__(self, parts: Parts, update: SequenceUpdate, length: int) -> None:
        assert parts.agent.gates is not None
        self._gates, self._update, self._length = parts.agent.gates, update, length
        self._mean_squares = self._gates.new_zeros(2, len(self._gates))
        self._variances = self._gates.new_zeros(2)  # of the errors, and of Q
        mode = Mode.EAGER if parts.mode is Mode.EAGER else Mode.TAPED  # too seldom run to compile
        self._program = Program(self._step, mode, "the gates' update", update.is_centred)
        self._names: list[str] = []
        self._count = self._judged_to = 0

    def release(self, buffer: SequenceBuffer, progress: float) -> int:
        rows = self._length * max(_FEWEST_SEQUENCES // buffer.num_envs, 1)
        if buffer.head - max(self._judged_to, buffer.oldest) >= rows:
            self._judge(buffer, rows, _RATE * (1 - progress))
        return max(self._judged_to or buffer.head, buffer.oldest + self._length)

    def metrics(self) -> dict[str, float]:
        return {"inputs/open_gates": float((self._gates > 0.1).sum())}

    def state_dict(self) -> dict[str, Any]:
        tensors = {"mean_squares": self._mean_squares, "variances": self._variances}
        return tensors | {"count": self._count, "judged_to": self._judged_to}

    def load_state_dict(self, state: dict[str, Any], buffer: SequenceBuffer) -> None:
        self._mean_squares.copy_(state["mean_squares"])
        self._variances.copy_(state["variances"])
        self._count, self._judged_to = state["count"], min(state["judged_to"], buffer.head)

    def _judge(self, buffer: SequenceBuffer, rows: int, rate: float) -> None:
        self._count, self._judged_to = self._count + 1, buffer.head
        firsts = np.arange(buffer.head - rows, buffer.head, self._length)
        starts = (firsts[:, None] * buffer.num_envs + np.arange(buffer.num_envs)).ravel()
        batch = buffer.batch(starts, self._length, self._gates.device)
        self._names = list(batch.observations)
        numbers = np.array(
            [rate, max(1 / self._count, 0.01), self._update.scales.values.sizes.value], np.float32
        )
        self._program(
            upload({"schedule_values": numbers}, self._gates.device)["schedule_values"],
            *batch.tensors(),
        )

    def _step(self, schedule_values: Tensor, *tensors: Tensor) -> list[Tensor]:
        batch = Batch.from_tensors(self._names, tensors)
        self._gates.requires_grad_(True)
        try:
            fit = self._update.objective.fit(batch, schedule_values[2])
            q = taken(fit.q.detach(), fit.steps)
            best = over_dimensions(fit.q[:-1].amax(-1), fit.steps)
            # The few steps that show the gaps between actions would drown among the others.
            of_gaps = (fit.errors.square() * (q < best)).mean()
            both = [
                grad(loss, self._gates, retain_graph=True)[0]
                for loss in (fit.errors.square().mean(), of_gaps)
            ]
        finally:
            self._gates.requires_grad_(False)
        gradients = torch.stack(both) * self._gates
        self._mean_squares.lerp_(gradients.square(), schedule_values[1])
        deviations = self._mean_squares.sqrt() + 1e-12
        scores = (gradients / deviations).sum(0) / 2**0.5
        noisy = self._noisiness(fit.targets - q, q, batch.valid).log2().clamp(0, 1)
        logarithms = self._gates.log()
        closing = _closing(self._gates, scores, deviations[0])
        logarithms = logarithms - schedule_values[0] * torch.lerp(
            _REOPENING * logarithms, closing, noisy
        )
        self._gates.copy_((logarithms - logarithms.max()).clamp_min(_NARROWEST).exp())
        return [noisy]

    def _noisiness(self, errors: Tensor, q: Tensor, valid: Tensor) -> Tensor:
        """Return the targets' variance around Q, as a multiple of Q's own."""
        pair = torch.stack([errors, q])
        means = (pair * valid).sum((1, 2), keepdim=True) / valid.sum().clamp_min(1)
        self._variances.lerp_(((pair - means) * valid).square().mean((1, 2)), 0.1)
        of_errors, of_q = self._variances.clamp_min(1e-30).unbind()
        return of_errors / of_q


def _closing(gates: Tensor, scores: Tensor, deviations: Tensor) -> Tensor:
    """Return how fast each gate closes, from its gradient's score and standard deviation."""
    # An input that has been learned has no mean gradient, so its effect on Q must hold it open.
    effects = (deviations / deviations.max()).square()
    return scores + _TOLL * (1 - gates) - _LIFT * (effects - gates).clamp_min(0)
