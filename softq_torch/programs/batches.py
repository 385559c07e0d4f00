"""A batch of sequences, and a program that takes one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from softq_torch.losses.targets import Steps
from softq_torch.programs.program import Mode, Outputs, Program
from softq_torch.support.transfer import upload


class Batch(NamedTuple):
    observations: dict[str, Tensor]  # [(T+1)·B, ...], time first
    steps: Steps  # [T, B]
    valid: Tensor  # [T, B], False at filler steps
    places: np.ndarray | None = None  # [T+1, B], in the buffer


class BatchProgram:
    """Calls ``function`` with a batch, and with arrays that go to the batch's device as float32."""

    def __init__(
        self,
        function: Callable[..., Outputs],
        mode: Mode,
        name: str,
        variant: Callable[[], object] = lambda: None,
    ) -> None:
        self._function, self._program = function, Program(self._of_tensors, mode, name, variant)

    def __call__(self, batch: Batch, *arrays: Any) -> Outputs:
        self._names = list(batch.observations)
        numbers = {place: np.asarray(array, np.float32) for place, array in enumerate(arrays)}
        tensors: Any = batch.valid, *batch.steps, *batch.observations.values()
        return self._program(*tensors, *upload(numbers, batch.valid.device).values())

    def _of_tensors(self, valid: Tensor, *tensors: Tensor) -> Outputs:
        steps, rest = Steps(*tensors[: len(Steps._fields)]), tensors[len(Steps._fields) :]
        batch = Batch(dict(zip(self._names, rest, strict=False)), steps, valid)
        return self._function(batch, *rest[len(self._names) :])
