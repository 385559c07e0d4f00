"""Turning down the inputs that a network only learns by heart."""

import numpy as np
import torch
from torch import Tensor
from torch.autograd import grad

from softq_torch.core.hooks import LearnerHook
from softq_torch.core.update import Update
from softq_torch.losses.targets import over_dimensions, taken
from softq_torch.programs.batches import Batch, BatchProgram
from softq_torch.programs.program import Mode
from softq_torch.replay.buffer import SequenceBuffer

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

    STORED = "_mean_squares _variances _count _judged_to"

    def __init__(self, update: Update, mode: Mode, length: int) -> None:
        assert update.agent.gates is not None
        self._gates, self._update, self._length = update.agent.gates, update, length
        self._mean_squares = self._gates.new_zeros(2, len(self._gates))
        self._variances = self._gates.new_zeros(2)  # of the errors, and of Q
        mode = Mode.EAGER if mode is Mode.EAGER else Mode.TAPED  # too seldom run to compile
        self._program = BatchProgram(
            self._step, mode, "the gates' update", update.agent.scale.is_centred
        )
        self._count = self._judged_to = 0

    def release(self, buffer: SequenceBuffer, pace: float) -> int:
        rows = self._length * max(_FEWEST_SEQUENCES // buffer.num_envs, 1)
        if buffer.head - max(self._judged_to, buffer.oldest) >= rows:
            self._judge(buffer, rows, _RATE * pace)
        return max(self._judged_to or buffer.head, buffer.oldest + self._length)

    def metrics(self) -> dict[str, float]:
        return {"inputs/open_gates": float((self._gates > 0.1).sum())}

    def resume(self, buffer: SequenceBuffer) -> None:
        self._judged_to = min(self._judged_to, buffer.head)

    def _judge(self, buffer: SequenceBuffer, rows: int, rate: float) -> None:
        self._count, self._judged_to = self._count + 1, buffer.head
        firsts = np.arange(buffer.head - rows, buffer.head, self._length)
        starts = (firsts[:, None] * buffer.num_envs + np.arange(buffer.num_envs)).ravel()
        batch = buffer.batch(starts, self._length, self._gates.device)
        self._program(batch, [rate, max(1 / self._count, 0.01), self._update.unit])

    def _step(self, batch: Batch, numbers: Tensor) -> list[Tensor]:
        rate, fading, unit = numbers.unbind()
        self._gates.requires_grad_(True)
        try:
            fit = self._update.fit(batch, unit)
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
        self._mean_squares.lerp_(gradients.square(), fading)
        deviations = self._mean_squares.sqrt() + 1e-12
        scores = (gradients / deviations).sum(0) / 2**0.5
        noisy = self._noisiness(fit.targets - q, q, batch.valid).log2().clamp(0, 1)
        logarithms = self._gates.log()
        closing = _closing(self._gates, scores, deviations[0])
        logarithms = logarithms - rate * torch.lerp(_REOPENING * logarithms, closing, noisy)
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
