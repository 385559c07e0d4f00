"""A ring of steps from several envs, sampled as sequences."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from softq_torch.envs.collect.collector import Transition
from softq_torch.losses import Steps
from softq_torch.programs.batches import Batch
from softq_torch.replay.blocks import insert
from softq_torch.replay.dataset import Dataset
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import MASK, Observations, ObservationSpec
from softq_torch.support.capacity import require_memory
from softq_torch.support.transfer import upload

Layout = Mapping[str, tuple[tuple[int, ...], str]]

STEP_FIELDS = {
    "actions": "int64",
    "rewards": "float32",
    "terminated": "bool",
    "truncated": "bool",
    "behavior_log_prob": "float32",
    "valid": "bool",
}
PRIORITIES = "priorities"  # of each step: see sampler.py
_SPARE_ROWS = 1.125  # for the filler steps between episodes


def rows_to_fill(dataset: Dataset, num_envs: int) -> int:
    return -(-len(dataset.steps["valid"]) // num_envs) + 2


class SequenceBuffer:
    """Preallocated host arrays of shape ``[rows, envs, ...]``.

    Row ``t`` holds an observation and the step taken from it, so each observation is stored once.
    With ``frame_stack``, only an observation's newest frame is, and sampling stacks them again.
    ``notes`` are arrays of the learner's that go with each observation. ``compact`` names smaller
    dtypes to store arrays in. It starts with the ``needed`` rows, and grows to ``rows`` if it must.
    """

    def __init__(
        self,
        layout: Layout,
        rows: int,
        num_envs: int,
        seed: int,
        frame_stack: int = 1,
        notes: Layout | None = None,
        compact: Mapping[str, str] | None = None,
        action_shape: tuple[int, ...] = (),
        needed: int | None = None,
    ) -> None:
        self.most_rows, self.num_envs = rows, num_envs
        self.head = 0  # how many rows of steps were ever written
        self._frame_stack = frame_stack
        self._stacked = {name for name in layout if frame_stack > 1 and name != MASK}
        layout = {**layout, **(notes or {})}
        self._dtypes = {name: np.dtype(dtype) for name, (_, dtype) in layout.items()}
        forms = {
            name: (shape[name in self._stacked :], (compact or {}).get(name, dtype))
            for name, (shape, dtype) in layout.items()
        }
        forms |= {name: ((), dtype) for name, dtype in STEP_FIELDS.items()}
        forms["actions"] = action_shape, STEP_FIELDS["actions"]
        if self._stacked:
            forms["earlier_frames"] = (), "int16"  # of this episode, as far as a stack reaches
        forms[PRIORITIES] = (), "float32"
        self._arrays = {k: np.zeros((0, num_envs, *s), d) for k, (s, d) in forms.items()}
        self._grow(needed or rows)
        self.rng = np.random.default_rng(seed)

    @classmethod
    def for_spaces(
        cls,
        observations: ObservationSpec,
        actions: ActionSpec,
        rows: int,
        num_envs: int,
        seed: int,
        notes: Layout | None = None,
        needed: int | None = None,
    ) -> "SequenceBuffer":
        compact = {leaf.name: leaf.compact_dtype for leaf in observations.leaves}
        layout, frames = observations.layout(len(actions)), observations.frames
        return cls(
            layout, rows, num_envs, seed, frames, notes, compact, actions.index_shape, needed
        )

    @classmethod
    def holding(
        cls, dataset: Dataset, layout: Layout, seed: int, margin: int, notes: Layout | None = None
    ) -> "SequenceBuffer":
        """Return a full buffer of one column that shares the data set's memory.

        ``margin`` filler rows before and after let the steps at the edges be sampled as often.
        """
        size = len(dataset.steps["valid"])
        buffer = cls(layout, 1, 1, seed, notes=notes)
        buffer.rows = size + 2 * margin + 2
        buffer.head = buffer.rows - 1
        padding = np.repeat([0, size], [margin, margin + 2])
        for name, empty in buffer._flat.items():
            arrays = dataset.steps if name in STEP_FIELDS else dataset.observations
            if name in arrays:
                insert(arrays, name, padding)
                padded = arrays[name].astype(empty.dtype, copy=False)
                arrays[name] = padded[margin : margin + size]
            else:
                require_memory(
                    buffer.rows * empty.nbytes, f"'{name}' for each step", "Use less data."
                )
                padded = np.zeros((buffer.rows, *empty.shape[1:]), empty.dtype)
            buffer._flat[name], buffer._arrays[name] = padded, padded[:, None]
        buffer._arrays["truncated"][margin + size - 1] = True
        return buffer

    @property
    def oldest(self) -> int:
        """The first row whose step and whole observation are still there."""
        overwritten = self.head + 1 - self.rows
        return overwritten + self._frame_stack - 1 if overwritten > 0 else 0

    def __len__(self) -> int:
        """The number of rows that can be read."""
        return self.head - self.oldest

    def add(self, transition: Transition) -> None:
        """Append a step, which must start where the previous one ended."""
        if self.head + 1 == self.rows < self.most_rows:
            self._grow(self.rows + 1)
        row, next_row = self.head % self.rows, (self.head + 1) % self.rows
        if self.head == 0:
            self._write_observations(row, transition.observations)
        elif transition.cut is not None:
            self.truncate(transition.cut)
        for name in STEP_FIELDS:
            self._arrays[name][row] = getattr(transition, name)
        self._write_observations(next_row, transition.next_observations)
        self._arrays[PRIORITIES][next_row] = 0
        if self._stacked:
            earlier, goes_on = self._arrays["earlier_frames"], transition.valid
            if transition.adds_a_frame is not None:
                goes_on = goes_on | transition.adds_a_frame
            earlier[next_row] = np.minimum(earlier[row] + 1, self._frame_stack - 1) * goes_on
        self.head += 1

    def note(self, notes: Observations) -> None:
        """Write the notes of the newest observations."""
        self._write_observations(self.head % self.rows, notes)

    def fill(self, dataset: Dataset, upcoming: Observations | None = None) -> None:
        """Move a data set to an empty buffer, shared out among the envs' columns.

        Args:
            dataset: The data, for which there must be :func:`rows_to_fill` rows. It gives up each
                array once that is copied, so that the whole is never held twice.
            upcoming: The observations from which the next :meth:`add` will start.
        """
        self.head = rows_to_fill(dataset, self.num_envs) - 1
        length = self.head - 1
        if self._stacked:
            wanted = dataset.steps_into_episode().clip(max=self._frame_stack - 1)
            self._share_out("earlier_frames", wanted, length, length + 1)
        for name in list(dataset.steps):
            self._share_out(name, dataset.steps.pop(name), length, length)
        self._arrays["truncated"][length - 1] = True
        for name in list(dataset.observations):
            values = dataset.observations.pop(name)
            frames = values[:, -1] if name in self._stacked else values
            self._share_out(name, frames, length, length + 1)
        if self._stacked:  # a column's first rows lack the frames that went to the one before
            earlier = self._arrays["earlier_frames"][: length + 1][: self._frame_stack]
            stored = np.minimum(earlier, np.arange(len(earlier))[:, None])
            self._arrays["valid"][: len(earlier)] &= stored == earlier
            earlier[:] = stored
        self._write_observations(self.head, upcoming or {})

    def truncate(self, envs: np.ndarray) -> None:
        """Mark the newest step of the chosen envs as the end of a time limit."""
        self._arrays["truncated"][(self.head - 1) % self.rows] |= envs

    def recent_starts(
        self,
        count: int,
        length: int,
        recency: float,
        stop: int | None = None,
        last_envs: int | None = None,
    ) -> np.ndarray:
        """Draw the places at which whole sequences start, perhaps only those that end by ``stop``.

        A sequence's age, as a share of the buffer's, is a uniform number to the power 1 + recency.
        """
        newest, draws = (stop or self.head) - length, self.rng.random((2, count))
        ages = (draws[0] ** (1 + recency) * (newest + 1 - self.oldest)).astype(np.int64)
        envs = last_envs or self.num_envs
        return (newest - ages + 1) * self.num_envs - envs + (draws[1] * envs).astype(np.int64)

    def sample(self, count: int, length: int, device: torch.device, recency: float = 0) -> Batch:
        return self.batch(self.recent_starts(count, length, recency), length, device)

    def sample_observations(self, count: int, recency: float) -> Observations:
        """Draw observations from which a real step was taken."""
        starts = self.recent_starts(count, 1, recency) % (self.rows * self.num_envs)
        real = starts[self._flat["valid"][starts]]
        return self._gather((real if len(real) else starts)[None])[0]

    def latest_steps(self, count: int) -> dict[str, np.ndarray]:
        """Return the rewards and flags of up to that many rows, ``[T, E]``."""
        rows = np.arange(max(self.head - count, self.oldest), self.head) % self.rows
        names = "rewards", "terminated", "valid"
        return {name: self._arrays[name][rows] for name in names}

    def flat(self, name: str) -> np.ndarray:
        """Return an array by place: row × envs + env."""
        return self._flat[name]

    def batch(self, starts: np.ndarray, length: int, device: torch.device) -> Batch:
        """Return the sequences that start at these places."""
        places = self._places(starts, length)
        observations, steps = self._gather(places)
        tensors = upload(observations | steps, device)
        valid = tensors["valid"]
        sequences = Steps._make([tensors[name] for name in Steps._fields])
        return Batch({name: tensors[name] for name in observations}, sequences, valid, places)

    def read(self, start: int, stop: int) -> tuple[Observations, dict[str, np.ndarray]]:
        """Return rows ``start`` to ``stop``: observations ``[(T+1)·E, ...]``, steps ``[T, E]``."""
        return self._gather(
            self._places(start * self.num_envs + np.arange(self.num_envs), stop - start)
        )

    def state_dict(self) -> dict[str, Any]:
        """Return views of the rows in use, not copies."""
        arrays = {name: array[: self.head + 1] for name, array in self._arrays.items()}
        del arrays[PRIORITIES]  # the sampler stores the few that are not 0
        return {"head": self.head, "arrays": arrays, "rng": self.rng.bit_generator.state}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.head = state["head"]
        self.rng.bit_generator.state = state["rng"]
        if self.head >= self.rows:
            self._grow(self.head + 1)
        for name, stored in state["arrays"].items():
            self._arrays[name][: len(stored)] = np.asarray(stored)

    def _grow(self, rows: int) -> None:
        """The ring wraps only at its full size, so every step keeps its place."""
        self.rows = min(math.ceil(rows * _SPARE_ROWS), self.most_rows)
        row_size = sum(math.prod(x.shape[1:]) * x.itemsize for x in self._arrays.values())
        require_memory(
            self.rows * row_size,
            f"A replay of {self.rows * self.num_envs:,} steps",
            "Lower learner.buffer_size or, offline, use less data.",
        )
        self._flat = {}
        for name, old in self._arrays.items():
            self._arrays[name] = new = np.zeros((self.rows, *old.shape[1:]), old.dtype)
            new[: len(old)] = old
            self._flat[name] = new.reshape(self.rows * self.num_envs, *old.shape[2:])

    def _share_out(self, name: str, values: np.ndarray, stride: int, count: int) -> None:
        for env in range(self.num_envs):
            share = values[env * stride : env * stride + count]
            self._arrays[name][: len(share), env] = share
            self._arrays[name][len(share) : count, env] = values[-1]  # the last row is filler

    def _write_observations(self, row: int, observations: Observations) -> None:
        for name, values in observations.items():
            self._arrays[name][row] = values[:, -1] if name in self._stacked else values

    def _places(self, starts: np.ndarray, length: int) -> np.ndarray:
        offsets = np.arange(0, (length + 1) * self.num_envs, self.num_envs)
        return (starts + offsets[:, None]) % (self.rows * self.num_envs)

    def _gather(self, index: np.ndarray) -> tuple[Observations, dict[str, np.ndarray]]:
        size = self.rows * self.num_envs
        frames = newest = index.ravel()
        if self._stacked:
            ages = np.arange(self._frame_stack)[::-1]
            ages = np.minimum(ages, self._flat["earlier_frames"][newest, None])
            frames = (newest[:, None] - ages * self.num_envs) % size
        observations = {
            name: self._flat[name]
            .take(frames if name in self._stacked else newest, axis=0)
            .astype(dtype, copy=False)
            for name, dtype in self._dtypes.items()
        }
        return observations, {
            name: self._flat[name].take(index[:-1], axis=0) for name in STEP_FIELDS
        }
