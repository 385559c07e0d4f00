"""The seam for an exploration bonus."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from softq_torch.replay.buffer import Layout

Notes = Mapping[str, np.ndarray]


class Bonus:
    """The reward of ``behavior=directed``'s explorer. The policy never sees it.

    Its constructor may ask for ``observations`` (their spec), ``action_shape``, ``num_envs`` and
    ``seed``. The replay keeps its ``notes`` of each state, so that it can give the bonus when a
    step is sampled, and none is stale.
    """

    notes: Layout = {}  # noqa: RUF012 - each one's shape and dtype, by name

    def visit(self, inputs: np.ndarray, first: np.ndarray) -> Notes:
        """Take in each env's scaled inputs ``[N, D]``, and return their notes ``[N, ...]``.

        ``first`` marks the envs whose episode starts here.
        """
        raise NotImplementedError

    def __call__(self, notes: Notes) -> np.ndarray:
        """Return the bonus for reaching these states: 0 or more, in any unit."""
        raise NotImplementedError

    def tried(self, actions: np.ndarray, valid: np.ndarray) -> None:
        """Take in the actions that were taken in the states of the last visit."""

    def optimism(self, notes: Notes) -> np.ndarray | float:
        """Return what to add to the explorer's Q in these states, in mean bonuses."""
        return 0.0

    def tries(self) -> np.ndarray | float:
        """Return how often its episode has taken each action in each state of the last visit."""
        return 0.0

    def metrics(self) -> dict[str, float]:
        return {}

    def state_dict(self) -> dict[str, Any]:
        """Return the arrays and plain values that resuming needs."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Arrays come back as tensors."""
