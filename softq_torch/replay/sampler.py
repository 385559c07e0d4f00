"""Choosing the sequences of a batch: mostly recent ones, and those with a rare, large error."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from softq_torch.programs.batches import Batch
from softq_torch.replay.buffer import PRIORITIES, SequenceBuffer

_SHARE = 0.25  # of a batch, at the most
_LARGE = 30.0  # in typical errors: one such step outweighs the rest of its batch
_FADING = 0.02


class Sampler:
    """Prioritised replay (Schaul et al. 2016) for the largest errors, with exact weights.

    An optimiser that normalises or clips its steps would discount a huge gradient that comes in one
    batch of a hundred. Drawn into every batch at a hundredth of the weight, it counts in full.
    """

    def __init__(self, buffer: SequenceBuffer, count: int, length: int, recency: float) -> None:
        self._buffer, self._count, self._length, self._recency = buffer, count, length, recency
        self._large = np.zeros(0, np.int64)  # the places that have a priority
        self._typical = 0.0
        self._pending: tuple[np.ndarray, Tensor] | None = None

    def draw(self, device: torch.device, stop: int | None = None) -> tuple[Batch, np.ndarray]:
        """Return a batch from before row ``stop``, and the weight of each of its sequences."""
        self._prioritise()
        buffer, length, envs = self._buffer, self._length, self._buffer.num_envs
        starts = buffer.recent_starts(self._count, length, self._recency, stop)
        priorities = buffer.flat(PRIORITIES)
        sizes = priorities[self._large]
        self._large, sums = self._large[sizes > 0], sizes[sizes > 0].cumsum(dtype=float)
        if not len(sums) or self._count < 2:
            return buffer.batch(starts, length, device), np.ones(self._count)
        drawn = max(int(_SHARE * self._count), 1)
        chances = buffer.rng.random((2, drawn))
        places = self._large[
            sums.searchsorted((np.arange(drawn) + chances[0]) / drawn * sums[-1] * (1 - 1e-12))
        ]
        rows = buffer.head - (buffer.head - places // envs) % buffer.rows
        rows -= (chances[1] * length).astype(np.int64)
        newest = (stop or buffer.head) - length
        starts[:drawn] = rows.clip(buffer.oldest, newest) * envs + places % envs
        batch = buffer.batch(starts, length, device)

        assert batch.places is not None
        ages, power = newest - starts // envs, 1 / (1 + self._recency)
        by_age = ((ages + 1) ** power - ages**power) / (
            envs * (newest + 1 - buffer.oldest) ** power
        )
        by_error = priorities[batch.places[:-1]].sum(0) / (length * sums[-1])
        weights = self._count * by_age / ((self._count - drawn) * by_age + drawn * by_error)
        weights[:drawn] *= rows == starts[:drawn] // envs
        return batch, weights

    def note(self, batch: Batch, errors: Tensor) -> None:
        """Take the sizes of a batch's errors. They are read later, when a GPU is done with them."""
        assert batch.places is not None
        self._pending = batch.places[:-1], errors

    def state_dict(self) -> dict[str, Any]:
        self._prioritise()
        priorities = self._buffer.flat(PRIORITIES)[self._large]
        return {"large": self._large, "priorities": priorities, "typical": self._typical}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The buffer has been loaded, or is empty if it was not saved."""
        self._typical = state["typical"]
        if self._buffer.head:
            self._large = np.asarray(state["large"], np.int64)
            self._buffer.flat(PRIORITIES)[self._large] = np.asarray(state["priorities"])

    def _prioritise(self) -> None:
        if self._pending is None:
            return
        (places, errors), self._pending = self._pending, None
        sizes, priorities = errors.cpu().numpy(), self._buffer.flat(PRIORITIES)
        real = np.sort(sizes[self._buffer.flat("valid")[places]])
        typical = float(real[len(real) * 3 // 4]) if len(real) else self._typical
        self._typical += (typical - self._typical) * _FADING if self._typical else typical
        is_large = sizes > _LARGE * self._typical
        if is_large.any():
            new = places[is_large & (priorities[places] == 0)]
            if len(new):
                self._large = np.union1d(self._large, new)
        priorities[places] = sizes * is_large
