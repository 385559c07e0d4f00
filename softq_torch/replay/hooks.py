"""The seam for what goes on beside learning from a replay. A part that is off does not exist."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from softq_torch.envs.collector import Transition
from softq_torch.replay.buffer import Batch, Layout, SequenceBuffer
from softq_torch.spaces.observations import Observations


class UpdateResult(NamedTuple):
    """What an update worked out for its batch's states. It lasts until the next one."""

    batch: Batch
    errors: Tensor  # their sizes, [T, B]
    recalled: Tensor | None  # the memory's state after each


class LearnerHook:
    """Its methods are called in this order, at each step of the envs."""

    notes: Layout = {}  # noqa: RUF012 - the arrays that it stores beside each observation

    def steer(
        self, buffer: SequenceBuffer, observations: Observations, logits: np.ndarray
    ) -> np.ndarray:
        """Return the logits that the behaviour gets."""
        return logits

    def observe(self, buffer: SequenceBuffer, step: Transition) -> None:
        """Take in a step, which the buffer already holds."""

    def release(self, buffer: SequenceBuffer, progress: float) -> int:
        """Return the row up to which the agent may now learn."""
        return buffer.head

    def follow(self, buffer: SequenceBuffer, result: UpdateResult) -> None:
        """Called after each of the agent's updates."""

    def metrics(self) -> dict[str, float]:
        return {}

    def state_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    def load_state_dict(self, state: dict[str, Any], buffer: SequenceBuffer) -> None:
        """The buffer has been loaded, or is empty if it was not saved."""
        raise NotImplementedError
