"""The seam for what goes on beside learning from a replay. A part that is off does not exist."""

import numpy as np

from softq_torch.core.update import UpdateResult
from softq_torch.envs.collect.collector import Transition
from softq_torch.replay.buffer import Layout, SequenceBuffer
from softq_torch.spaces.observations import Observations
from softq_torch.support.stateful import Stateful


class LearnerHook(Stateful):
    """Its methods are called in this order, at each step of the envs."""

    notes: Layout = {}  # noqa: RUF012 - the arrays that it stores beside each observation

    def begin(self, buffer: SequenceBuffer) -> None:
        """Called once, when the buffer holds any log."""

    def steer(
        self, buffer: SequenceBuffer, observations: Observations, logits: np.ndarray
    ) -> np.ndarray:
        """Return the logits that the behaviour gets."""
        return logits

    def observe(self, buffer: SequenceBuffer, step: Transition) -> None:
        """Take in a step, which the buffer already holds."""

    def release(self, buffer: SequenceBuffer, pace: float) -> int:
        """Return the row up to which the agent may now learn. ``pace`` is the scales'."""
        return buffer.head

    def follow(self, buffer: SequenceBuffer, result: UpdateResult) -> None:
        """Called after each of the agent's updates."""

    def conclude(self, buffer: SequenceBuffer, progress: float, pace: float) -> bool:
        """Called after the step's updates. Return whether it changed the stored rewards."""
        return False

    def metrics(self) -> dict[str, float]:
        return {}

    def resume(self, buffer: SequenceBuffer) -> None:
        """Its state and the buffer have been loaded. The buffer is empty if it was not saved."""
