"""PyTorch's operations as C loops. The rarer ones are first rewritten in the others."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from softq_torch.errors import NotRecordableError
from softq_torch.exporting.c_program import View, block, literal, loops

_OF_MATH = "exp expm1 log log1p log2 sqrt tanh atan sin cos floor ceil trunc erf"
# In these, {f} ends the name of a float's function, and each operand has the common type.
_ELEMENTWISE = {name: name + "{f}({0})" for name in _OF_MATH.split()} | {
    "clone": "{0}",
    "_to_copy": "{0}",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "rsub": "{1} - {0}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "reciprocal": "1 / {0}",
    "pow": "pow{f}({0}, {1})",
    "round": "nearbyint{f}({0})",
    "abs": "{0} < 0 ? -{0} : {0}",
    "sign": "({0} > 0) - ({0} < 0)",
    "relu": "{0} < 0 ? 0 : {0}",
    "sigmoid": "1 / (1 + exp{f}(-{0}))",
    "maximum": "{0} < {1} ? {1} : {0}",
    "clamp_min": "{0} < {1} ? {1} : {0}",
    "minimum": "{0} > {1} ? {1} : {0}",
    "clamp_max": "{0} > {1} ? {1} : {0}",
    "addcmul": "{0} + {1} * {2}",
    "addcdiv": "{0} + {1} / {2}",
    "floor_divide": "floor((double){0} / (double){1})",
    "remainder": "{0} - {1} * floor((double){0} / (double){1})",
    "where": "{0} != 0 ? {1} : {2}",
    "masked_fill": "{1} != 0 ? {2} : {0}",
    "isneginf": "{0} == -INFINITY",
    "isnan": "isnan({0})",
    "logical_not": "{0} == 0",
    "logical_and": "{0} != 0 && {1} != 0",
    "logical_or": "{0} != 0 || {1} != 0",
    "bitwise_and": "{0} & {1}",
    "bitwise_or": "{0} | {1}",
}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ELEMENTWISE |= {name: f"{{0}} {sign} {{1}}" for name, sign in _COMPARISONS.items()}
_HARMLESS_KEYS = {"dtype", "layout", "device", "memory_format", "pin_memory", "non_blocking"}
# How the running result r takes in the next entry x. It starts as the first entry.
_REDUCTIONS = {
    "sum": "r + x",
    "amax": "x > r ? x : r",
    "amin": "x < r ? x : r",
    "all": "r && x",
    "any": "r || x",
}


class Call(NamedTuple):
    """An operation, with a view in place of each tensor."""

    name: str
    result: View
    args: Sequence[Any]
    kwargs: Mapping[str, Any]

    def views(self) -> list[View]:
        return list(_views_in([*self.args, *self.kwargs.values()]))


def code_of(call: Call) -> str:
    if call.name in _ELEMENTWISE and call.kwargs.keys() <= _HARMLESS_KEYS:
        return _elementwise(call)
    if call.name in _REDUCTIONS:
        return _reduction(call.name, call.result, *call.args[:2])
    if call.name in _OTHERS and call.kwargs.keys() <= _HARMLESS_KEYS:
        return _OTHERS[call.name](call.result, *call.args)
    raise NotRecordableError(call.name)


def _views_in(items: Sequence[Any]) -> Iterator[View]:
    for item in items:
        if isinstance(item, View):
            yield from [item] * bool(math.prod(item.shape))
        elif isinstance(item, list | tuple):
            yield from _views_in(item)


def _elementwise(call: Call) -> str:
    result, template = call.result, _ELEMENTWISE[call.name]
    if f"{{{len(call.args) - 1}}}" not in template:  # it has an argument that would be ignored
        raise NotRecordableError(call.name)
    kind = result.array.kind
    if kind == "unsigned char":  # the operands are compared in the widest of their own types
        kinds = {view.array.kind for view in call.views()}
        kinds |= {"float"} if any(isinstance(x, float) for x in call.args) else set()
        kind = next((own for own in ("double", "float") if own in kinds), "long long")

    def operand(given: Any) -> str:
        if not isinstance(given, View):
            return f"({literal(given, kind)})"
        entry = given.broadcast(result.shape).at()
        return entry if given.array.kind == kind else f"(({kind}){entry})"

    value = template.format(*map(operand, call.args), f="f" * (kind == "float"))
    if result.array.kind == "unsigned char":
        value = f"({value}) != 0"
    return loops(result.shape, f"{result.at()} = {value};")


def _kept(result: View, source: View, axes: Sequence[int]) -> View:
    """Return a reduction's result with all the axes of its source."""
    if len(result.shape) == len(source.shape):
        return result
    strides = iter(result.strides)
    own = tuple(0 if axis in axes else next(strides) for axis in range(len(source.shape)))
    return result._replace(shape=source.shape, strides=own)


def _axes(source: View, given: Any) -> tuple[list[int], list[int]]:
    """Return those that are named, or all if none is, and the others."""
    every = range(len(source.shape))
    named = [axis % len(every) for axis in ([given] if isinstance(given, int) else given or every)]
    return named, [axis for axis in every if axis not in named]


def _reduction(name: str, result: View, source: View, dim: Any = None) -> str:
    axes, others = _axes(source, dim)
    kind, first = result.array.kind, "0" if name == "sum" else source.without(*axes).at()
    step = block(f"const {kind} x = {source.at()};", f"r = {_REDUCTIONS[name]};")
    lines = f"{kind} r = {first};", loops(source.shape, step, axes)
    return loops(source.shape, block(*lines, f"{_kept(result, source, axes).at()} = r;"), others)


def _argmax(result: View, source: View, dim: int, keepdim: bool = False) -> str:
    [axis], others = _axes(source, dim)
    best = source.without(axis).at(f"r * {source.strides[axis]}")
    search = loops(source.shape, f"if ({source.at()} > {best}) r = i{axis};", [axis])
    lines = "long r = 0;", search * (source.shape[axis] > 1)
    return loops(source.shape, block(*lines, f"{_kept(result, source, [axis]).at()} = r;"), others)


def _cumsum(result: View, source: View, dim: int) -> str:
    axes, others = _axes(source, dim)
    running = loops(source.shape, f"{result.at()} = r += {source.at()};", axes)
    return loops(source.shape, block(f"{result.array.kind} r = 0;", running), others)


def _cat(result: View, parts: Sequence[View], dim: int = 0) -> str:
    lines, start = [], result.offset
    for part in (part for part in parts if math.prod(part.shape)):
        lines.append(
            loops(
                part.shape,
                f"{View(result.array, part.shape, result.strides, start).at()} = {part.at()};",
            )
        )
        start += part.shape[dim] * result.strides[dim]
    return "\n".join(lines)


def _place(index: View, source: View, axis: int) -> str:
    """Whatever a user's prior computes as an index, it stays inside the array."""
    return f"softq_within({index.at()}, {source.shape[axis]}) * {source.strides[axis]}"


def _gather(result: View, source: View, dim: int, index: View) -> str:
    [axis], _ = _axes(source, dim)
    entry = source.without(axis)._replace(shape=result.shape).at(_place(index, source, axis))
    return loops(result.shape, f"{result.at()} = {entry};")


def _scatter(result: View, base: View, dim: int, index: View, values: View | float) -> str:
    [axis], _ = _axes(base, dim)
    entry = result.without(axis)._replace(shape=index.shape).at(_place(index, result, axis))
    if isinstance(values, View):
        value = values._replace(shape=index.shape).at()
    else:
        value = literal(values, result.array.kind)
    copy = loops(result.shape, f"{result.at()} = {base.at()};")
    return copy + "\n" + loops(index.shape, f"{entry} = {value};")


def _product(result: View, left: View, right: View, bias: View | None = None) -> str:
    """The innermost loop runs along a row of the result, which a compiler can vectorise."""
    *batch, rows, columns = result.shape
    shape, last = (*batch, rows, left.shape[-1], columns), len(result.shape)

    def spread(view: View, missing: int) -> str:
        strides = (*view.strides[:missing], 0, *view.strides[missing:])
        return view._replace(shape=shape, strides=strides).at()

    start = bias.broadcast(result.shape).at() if bias else "0"
    step = loops(shape, f"{spread(result, last - 1)} += x * {spread(right, last - 2)};", [last])
    body = block(f"const {result.array.kind} x = {spread(left, last)};", step)
    return loops(result.shape, f"{result.at()} = {start};") + "\n" + loops(shape, body, range(last))


def _biased_product(result: View, bias: View, left: View, right: View) -> str:
    return _product(result, left, right, bias)


_OTHERS: dict[str, Callable[..., str]] = {
    "argmax": _argmax,
    "cumsum": _cumsum,
    "cat": _cat,
    "gather": _gather,
    "scatter": _scatter,
    "mm": _product,
    "bmm": _product,
    "addmm": _biased_product,
    "baddbmm": _biased_product,
}


def _layer_norm(x: Tensor, shape: Sequence[int], gain: Any, bias: Any, epsilon: float) -> Any:
    axes = list(range(-len(shape), 0))
    centred = x - (mean := x.mean(axes, keepdim=True))
    factor = 1 / ((centred * centred).mean(axes, keepdim=True) + epsilon).sqrt()
    scaled = centred * factor if gain is None else centred * factor * gain
    return scaled if bias is None else scaled + bias, mean, factor


def _mean(x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    total = x.sum(dim, keepdim)
    return total / (x.numel() // total.numel())


def _logsumexp(x: Tensor, dim: Any, keepdim: bool = False) -> Tensor:
    top = x.amax(dim, keepdim=True).clamp_min(-1e30)
    found = (x - top).exp().sum(dim, keepdim=True).log() + top
    return found if keepdim else found.squeeze(dim)


def _log_softmax(x: Tensor, dim: int, _: bool) -> Tensor:
    shifted = x - x.amax(dim, keepdim=True)
    return shifted - shifted.exp().sum(dim, keepdim=True).log()


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    x = x if min is None else x.clamp_min(min)
    return x if max is None else x.clamp_max(max)


def _index_select(x: Tensor, dim: int, index: Tensor) -> Tensor:
    shape = [-1 if axis == dim % x.dim() else 1 for axis in range(x.dim())]
    sizes = [-1 if own < 0 else size for own, size in zip(shape, x.shape, strict=True)]
    return x.gather(dim, index.reshape(shape).expand(sizes))


def _index(x: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
    *before, index = indices
    if index is None or index.dtype == torch.bool or any(own is not None for own in before):
        raise NotRecordableError("index")
    axis = len(before)
    taken = x.index_select(axis, index.flatten())
    return taken.reshape(*x.shape[:axis], *index.shape, *x.shape[axis + 1 :])


def _pad(x: Tensor, pads: Sequence[int], value: float = 0) -> Tensor:
    for place, sides in enumerate(zip(pads[::2], pads[1::2], strict=True)):
        axis = x.dim() - 1 - place
        ends = [x.new_full((*x.shape[:axis], n, *x.shape[axis + 1 :]), value) for n in sides]
        x = torch.cat([ends[0], x, ends[1]], axis)
    return x


def _repeat(x: Tensor, counts: Sequence[int]) -> Tensor:
    x = x.reshape((1,) * (len(counts) - x.dim()) + x.shape)
    for axis, count in enumerate(counts):
        x = torch.cat([x] * count, axis)
    return x


def _finite(x: Tensor, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Tensor:
    most = torch.finfo(x.dtype).max
    x = x.masked_fill(x == math.inf, most if posinf is None else posinf)
    x = x.masked_fill(x.isneginf(), -most if neginf is None else neginf)
    return x.masked_fill(x.isnan(), nan or 0.0)


def _not(x: Tensor) -> Tensor:
    return x.logical_not() if x.dtype == torch.bool else -1 - x


REWRITES: dict[str, Callable[..., Any]] = {
    "native_layer_norm": _layer_norm,
    "mean": _mean,
    "logsumexp": _logsumexp,
    "_log_softmax": _log_softmax,
    "_softmax": lambda x, dim, _: x.log_softmax(dim).exp(),
    "clamp": _clamp,
    "index_select": _index_select,
    "index": _index,
    "constant_pad_nd": _pad,
    "repeat": _repeat,
    "nan_to_num": _finite,
    "bitwise_not": _not,
    "stack": lambda parts, dim=0: torch.cat([part.unsqueeze(dim) for part in parts], dim),
}
