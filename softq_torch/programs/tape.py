"""The tensor operations of one call, backward pass and all, as a flat Python function.

Played back, they give the same bits with no modules and no autograd in between. make_fx records
the same, but takes seconds, which is as long as a small task takes to solve. This leans on
PyTorch's private parts, so it is imported only where its failure is caught.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from softq_torch.errors import NotRecordableError

# PyTorch's Python functions of these names take the operators' own arguments, and read them in
# half of the time.
_QUICK_NAMES = """abs add addcdiv addcmul addmm amax baddbmm bmm cat clamp clamp_max clamp_min div
eq exp expand expm1 gather gt lerp lerp_ log1p logical_or masked_fill maximum minimum mm mul
native_layer_norm neg relu_ scatter_add select sign sqrt squeeze stack sub t transpose unbind
unsqueeze view where"""
_QUICK = {
    f"aten.{name}": getattr(torch, name, None) or getattr(Tensor, name)
    for name in _QUICK_NAMES.split()
}


class Tape:
    """``function`` takes nothing: it reads and writes tensors that outlive it, its ``state``.

    Recording leaves those as they were.
    """

    def __init__(self, function: Callable[[], Sequence[Tensor | None]]) -> None:
        recorder = _Recorder()
        with recorder.undoing(), recorder:
            outputs = function()
            given = [output for output in outputs if output is not None]
            with torch.utils._python_dispatch._disable_current_modes():
                expected = [output.detach().clone() for output in given]
        self.absent = [output is None for output in outputs]
        results = list(map(recorder.name, given))
        self.state, self._symbols = recorder.state, recorder.symbols
        self._quick = {name: _quickest(each) for name, each in self._symbols.items()}
        parameters = ", ".join(f"s{index}" for index in range(len(self.state)))
        body = "".join(f"    {line}\n" for line in _live(recorder.lines, results))
        self.source = f"def play({parameters}):\n{body}    return [{', '.join(results)}]\n"
        with recorder.undoing(), torch.inference_mode():
            played = self.traceable(self._quick)(*self.state)
            for own, wanted in zip(played, expected, strict=True):
                # A GPU may add in another order each time.
                if own.is_cpu and not own.allclose(wanted, 1e-3, 1e-6, equal_nan=True):
                    raise NotRecordableError("its recording gives other results")

    def function(self) -> Callable[..., list[Tensor]]:
        """Return a function of ``state``, which skips a layer of Python."""
        return self.traceable(self._quick)

    def traceable(self, stand_ins: Mapping[str, Any]) -> Callable[..., list[Tensor]]:
        """Return it with the recorded operators, but for those that have a stand-in."""
        namespace = {**self._symbols, **stand_ins}
        namespace |= {"torch": torch, "device": torch.device, "inf": torch.inf, "nan": torch.nan}
        exec(self.source, namespace)
        return namespace["play"]


class _Recorder(TorchDispatchMode):
    """Knows a tensor by the memory that it shows, so that an alias costs nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.state: list[Tensor] = []
        self.symbols: dict[str, Any] = {}
        self.lines: list[tuple[list[str], str, set[str], bool]] = []  # made, call, read, writes
        self.overwritten: dict[int, tuple[Any, Any]] = {}
        self._names: dict[Any, str] = {}
        self._made: dict[int, Tensor] = {}  # kept, so that no address is used twice
        self._read: set[str] = set()

    @contextmanager
    def undoing(self) -> Iterator[None]:
        """Put back all that the recorded operations write to, after the block."""
        try:
            yield
        finally:
            for storage, saved in self.overwritten.values():
                storage.copy_(saved)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first operation would import it, for seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, schema = kwargs or {}, func._schema
        if {torch.Tag.data_dependent_output, torch.Tag.nondeterministic_seeded} & set(func.tags):
            raise NotRecordableError(f"{func} reads a tensor's value, or draws random numbers")
        if torch.Tag.dynamic_output_shape in func.tags and not _indexes_by_position(func, args):
            raise NotRecordableError(f"the shape that {func} gives depends on a tensor's values")
        if func.is_view and _memory(args[0]) not in self._made:
            return func(*args, **kwargs)  # a view of state is state
        given = (
            dict(zip((argument.name for argument in schema.arguments), args, strict=False)) | kwargs
        )
        for argument in schema.arguments:
            if argument.alias_info and argument.alias_info.is_write:
                self._save(given.get(argument.name))
        self._read = set()
        written = [*map(self.name, args), *(f"{k}={self.name(v)}" for k, v in kwargs.items())]
        result = func(*args, **kwargs)
        symbol = str(func).replace(".", "_")
        self.symbols[symbol] = func
        several = isinstance(result, list | tuple)
        made = list(map(self._new_name, result if several else [result]))
        call = f"{', '.join(made)}{',' * several} = {symbol}({', '.join(written)})"
        self.lines.append((made, call, self._read, schema.is_mutable))
        return result

    def name(self, value: Any) -> str:
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(self.name, value))}]"
        if not isinstance(value, Tensor):
            return repr(value)
        if _view(value) not in self._names:
            if _memory(value) in self._made:
                raise NotRecordableError("a tensor was made by something other than an operation")
            self._names[_view(value)] = f"s{len(self.state)}"
            with torch.utils._python_dispatch._disable_current_modes():
                self.state.append(value.detach())
        self._read.add(self._names[_view(value)])
        return self._names[_view(value)]

    def _new_name(self, value: Any) -> str:
        if not isinstance(value, Tensor) or _view(value) in self._names:
            return "_"
        self._made.setdefault(_memory(value), value)
        return self._names.setdefault(_view(value), f"t{len(self._names)}")

    def _save(self, written: Any) -> None:
        for tensor in written if isinstance(written, list | tuple) else [written]:
            if tensor is not None and not {_memory(tensor)} & {*self._made, *self.overwritten}:
                storage = tensor.untyped_storage()
                self.overwritten[_memory(tensor)] = storage, storage.clone()


def _quickest(operator: Any) -> Any:
    name, _, overload = str(operator).rpartition(".")
    if overload == "Scalar" and name in ("aten.add", "aten.sub"):  # these take alpha by position
        return operator._op
    return _QUICK.get(name, operator._op)


def _indexes_by_position(func: Any, args: Any) -> bool:
    indexing = func is torch.ops.aten.index.Tensor
    return indexing and all(index is None or index.dtype != torch.bool for index in args[1])


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _view(tensor: Tensor) -> Any:
    return _memory(tensor), tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype


def _live(
    lines: Sequence[tuple[list[str], str, set[str], bool]], results: Sequence[str]
) -> list[str]:
    """Drop what nothing uses, and free each tensor after its last use, while it is in the cache."""
    needed, kept = set(results), []
    for made, call, read, writes in reversed(lines):
        if writes or needed.intersection(made):
            if spent := sorted(name for name in read - needed if name[0] == "t"):
                kept.append(f"del {', '.join(spent)}")
            kept.append(call)
            needed |= read
    return kept[::-1]
