"""Straight-line C over flat arrays: their places in memory, and the text that declares them."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_TYPES = {torch.float32: "float", torch.float64: "double", torch.bool: "unsigned char"}
_BYTES = {"float": 4, "double": 8, "unsigned char": 1, "long long": 8}


def c_type(dtype: torch.dtype) -> str:
    return _TYPES.get(dtype, "long long")


def literal(value: float, kind: str) -> str:
    """Return it with the fewest digits that give the same number back."""
    if kind not in ("float", "double"):
        return str(int(value))
    own = np.float32(value) if kind == "float" else np.float64(value)
    if not math.isfinite(own):
        return "NAN" if math.isnan(own) else "INFINITY" if own > 0 else "-INFINITY"
    return str(own) + "f" * (kind == "float")


@dataclass(eq=False)
class Array:
    name: str
    kind: str
    size: int
    values: Tensor | None = None  # of a constant
    is_argument: bool = False


class View(NamedTuple):
    """Entry ``(i0, i1, …)`` is at ``offset + i0·strides[0] + i1·strides[1] + …`` in the array."""

    array: Array
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int = 0

    def broadcast(self, shape: Sequence[int]) -> "View":
        own = [s * (n > 1) for n, s in zip(self.shape, self.strides, strict=True)]
        return self._replace(shape=tuple(shape), strides=(*[0] * (len(shape) - len(own)), *own))

    def without(self, *axes: int) -> "View":
        """Return it with those axes held at their first entry."""
        strides = tuple(s * (axis not in axes) for axis, s in enumerate(self.strides))
        return self._replace(strides=strides)

    def at(self, more: str = "") -> str:
        """Return its entry at the loops' counters, moved on by ``more``."""
        axes = enumerate(zip(self.shape, self.strides, strict=True))
        terms = [f"i{axis}" + f" * {s}" * (s > 1) for axis, (n, s) in axes if n > 1 and s]
        terms += [term for term in (more, str(self.offset)) if term not in ("", "0")]
        return f"{self.array.name}[{' + '.join(terms) or 0}]"


def loops(shape: Sequence[int], body: str, axes: Sequence[int] | None = None) -> str:
    """Return one statement or block inside a loop over each of the axes, or over all."""
    for axis in reversed(range(len(shape)) if axes is None else axes):
        if shape[axis] != 1:
            body = f"for (long i{axis} = 0; i{axis} < {shape[axis]}; i{axis}++) {body}"
    return body


def block(*lines: str) -> str:
    return "{\n" + textwrap.indent("\n".join(lines), "    ") + "\n}"


class Statement(NamedTuple):
    code: str
    writes: Array | None  # None for one that is kept whatever reads it
    reads: Sequence[Array]


@dataclass
class Program:
    statements: list[Statement] = field(default_factory=list)

    def needed(self) -> list[Statement]:
        """Return those that an argument or the result depends on."""
        kept, wanted = [], set[Array]()
        for statement in reversed(self.statements):
            if not statement.writes or statement.writes.is_argument or statement.writes in wanted:
                kept.append(statement)
                wanted.update(statement.reads)
        return kept[::-1]

    def text(self) -> tuple[str, str, int]:
        """Return the constants, the function's body, and the bytes of stack that it takes."""
        statements = self.needed()
        used = [[x for x in (*s.reads, s.writes) if x and not x.is_argument] for s in statements]
        last = {array: place for place, arrays in enumerate(used) for array in arrays}
        stacks = {kind: _Stack() for kind in _BYTES}
        lines = []
        for place, (statement, arrays) in enumerate(zip(statements, used, strict=True)):
            for array in dict.fromkeys(x for x in arrays if x.values is None):
                if array not in (stack := stacks[array.kind]).starts:
                    start = f"{_stack_name(array.kind)} + {stack.take(array)}"
                    lines.append(f"{array.kind} *const {array.name} = {start};")
            lines.append(statement.code)
            for array in set(arrays):
                if last[array] == place:
                    stacks[array.kind].starts.pop(array, None)
        sizes = {kind: stack.size for kind, stack in stacks.items() if stack.size}
        heads = [f"{kind} {_stack_name(kind)}[{size}] = {{0}};" for kind, size in sizes.items()]
        constants = "\n".join(_constants(last))
        return constants, "\n".join(heads + lines), sum(_BYTES[k] * n for k, n in sizes.items())


class _Stack:
    """An array takes the first gap that holds it, until its last use."""

    def __init__(self) -> None:
        self.starts: dict[Array, int] = {}
        self.size = 0

    def take(self, array: Array) -> int:
        start = 0
        for other, place in sorted(self.starts.items(), key=lambda pair: pair[1]):
            if place - start >= array.size:
                break
            start = max(start, place + other.size)
        self.starts[array], self.size = start, max(self.size, start + array.size, 1)
        return start


def _stack_name(kind: str) -> str:
    return kind.split()[-1] + "s"


def _constants(arrays: dict[Array, int]) -> Iterator[str]:
    for array in arrays:
        if array.values is not None:
            entries = ", ".join(literal(x, array.kind) for x in array.values.tolist() or [0])
            lines = textwrap.fill(
                entries,
                100,
                initial_indent="    ",
                subsequent_indent="    ",
                break_on_hyphens=False,
            )
            yield f"static const {array.kind} {array.name}[{max(array.size, 1)}] = {{\n{lines}\n}};"
