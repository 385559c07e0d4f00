"""One function of tensors, run in the quickest way that it allows."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from softq_torch.errors import NotRecordableError, UserError
from softq_torch.programs.compiled import compile_for_cpu, compile_in_process
from softq_torch.programs.cuda_graph import as_cuda_graph
from softq_torch.support import hardware
from softq_torch.support.transfer import upload

if TYPE_CHECKING:
    from softq_torch.programs.tape import Tape

log = logging.getLogger(__name__)

Outputs = Sequence[Tensor | None]


class Mode(Enum):
    EAGER = auto()
    TAPED = auto()
    COMPILED_IF_POSSIBLE = auto()
    COMPILED = auto()
    CHECKED_AND_COMPILED = auto()  # for a user's code, which may go through NumPy unseen


DEMANDED = Mode.COMPILED, Mode.CHECKED_AND_COMPILED  # by compile=true
_debugging = ContextVar("debugging", default=False)


@contextmanager
def debugging(on: bool) -> Iterator[None]:
    """Run as it is written every program that is made in the block."""
    token = _debugging.set(on)
    try:
        yield
    finally:
        _debugging.reset(token)


class Program:
    """Calls ``function`` with tensors of fixed shapes. Its outputs last until the next call.

    The function may change tensors in place, but no Python value: it is recorded at the first call,
    and again whenever ``variant`` gives something else.
    """

    def __init__(
        self,
        function: Callable[..., Outputs],
        mode: Mode,
        name: str,
        variant: Callable[[], object] = lambda: None,
    ) -> None:
        self._variant, self._recorded_variant = variant, variant()
        self._function, self._name = function, name
        self._mode = Mode.EAGER if _debugging.get() else mode
        self._inputs: list[Tensor] = []
        self._host_inputs: list[np.ndarray] = []  # the same memory, where that is the host's
        self._run: Callable[[], Sequence[Tensor]] | None = None

    def __call__(self, *inputs: Tensor) -> Outputs:
        if self._mode is not Mode.EAGER and self._is_stale():
            self._prepare(inputs)
        if self._run is None:
            return self._function(*inputs)
        with torch.inference_mode():
            torch._foreach_copy_(self._inputs, inputs)
            return self._outputs(self._run())

    def of_arrays(self, arrays: Sequence[np.ndarray], device: torch.device) -> Outputs:
        """Call it with arrays. On a CPU that makes no tensors, which is a third of a small call."""
        if not (self._host_inputs and self._run) or self._is_stale():
            return self(*upload(dict(enumerate(arrays)), device).values())
        for kept, array in zip(self._host_inputs, arrays, strict=True):
            kept[...] = array
        with torch.inference_mode():
            return self._outputs(self._run())

    def _is_stale(self) -> bool:
        return self._run is None or self._variant() != self._recorded_variant

    def _outputs(self, results: Sequence[Tensor]) -> Outputs:
        remaining = iter(results)
        return [None if absent else next(remaining) for absent in self._absent]

    def _prepare(self, inputs: tuple[Tensor, ...]) -> None:
        self._run, self._recorded_variant = None, self._variant()
        if inputs[0].device.type not in ("cpu", "cuda"):
            return
        self._inputs = [tensor.clone() for tensor in inputs]
        self._host_inputs = [tensor.numpy() for tensor in self._inputs if tensor.is_cpu]
        try:
            torch._foreach_copy_(self._inputs, inputs)
            tape = self._record()
        except UserError:
            raise
        except Exception as error:  # PyTorch's private parts may fail in any way
            if isinstance(error, NotRecordableError) and self._mode in DEMANDED:
                raise UserError(
                    f"compile=true cannot record {self._name}: {error}. Write the network, the "
                    "prior and the target with tensor operations alone, or set compile=false."
                ) from None
            self._mode = Mode.EAGER
            log.warning(
                f"{_failure(f'Recording {self._name}', error)} It is run as it is written, which "
                f"is as right but slower. PyTorch {torch.__version__} may be too new."
            )
            return
        self._absent, self._run = tape.absent, partial(tape.function(), *tape.state)
        if self._mode is Mode.TAPED:
            return
        try:
            try:
                self._run = self._compiled(tape, self._run)
            except Exception:  # Ctrl-C also ends the compiler, and the run is about to save
                self._run = self._compiled(tape, self._run)
        except Exception as error:  # a compiler fails in many ways
            if self._mode in DEMANDED:
                raise UserError(f"{_failure('Compiling', error)} Set compile=false.") from None
            log.warning(f"{_failure('Compiling', error)} The run goes on without it, more slowly.")

    def _record(self) -> "Tape":
        from softq_torch.programs.tape import Tape

        tape = Tape(partial(self._function, *self._inputs))
        if self._mode is Mode.CHECKED_AND_COMPILED:
            for tensor in self._inputs:
                tensor.copy_(tensor.flip(0))
            other = Tape(partial(self._function, *self._inputs))
            pairs = zip(tape.state, other.state, strict=False)
            if tape.source != other.source or not all(
                a.is_set_to(b) or a.equal(b) for a, b in pairs
            ):
                raise NotRecordableError("its operations differ from one batch to the next")
        return tape

    def _compiled(
        self, tape: "Tape", played: Callable[[], Sequence[Tensor]]
    ) -> Callable[[], Sequence[Tensor]]:
        device = self._inputs[0].device
        if device.type == "cpu":
            return compile_for_cpu(tape, self._name)
        if hardware.has_triton(device, "bfloat16" in tape.source):
            try:
                return as_cuda_graph(compile_in_process(tape, self._name), tape.state, device)
            except Exception as error:  # a graph needs no compiler
                log.warning(f"{_failure('Compiling', error)} PyTorch's own kernels are used.")
        return as_cuda_graph(played, tape.state, device)


def _failure(action: str, error: Exception) -> str:
    return f"{action} failed ({type(error).__name__}: {str(error).strip()[:300]})."
