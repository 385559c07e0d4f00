"""Running tensor code once, and writing each operation on its inputs as C.

So the C file computes what the Python policy does, with no second copy of the network to keep in
step. What does not depend on the inputs is computed here, and becomes a constant.
"""

import itertools
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from softq_torch.errors import NotRecordableError
from softq_torch.exporting.c_operations import REWRITES, Call, code_of
from softq_torch.exporting.c_program import Array, Program, Statement, View, c_type, loops


class Tracer(TorchDispatchMode):
    """An array stands for a tensor's storage, so views cost nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.program = Program()
        self._arrays: dict[int, Array] = {}
        self._constants: dict[tuple[Any, ...], Array] = {}
        self._alive: list[Tensor] = []  # or another tensor could take one's address
        self._numbers = itertools.count()

    def argument(self, name: str, tensor: Tensor) -> Tensor:
        self._register(tensor, Array(name, c_type(tensor.dtype), tensor.numel(), is_argument=True))
        return tensor

    def refuse_unless(self, condition: Tensor, status: int) -> None:
        view = self._view(condition)
        self._add(loops(view.shape, f"if (!{view.at()}) return {status};"), None, [view])

    def copy_out(self, name: str, tensor: Tensor) -> None:
        view = self._view(tensor)
        array = Array(name, "float", tensor.numel(), is_argument=True)
        target = View(array, view.shape, torch.empty(view.shape).stride())
        self._add(loops(view.shape, f"{target.at()} = (float){view.at()};"), array, [view])

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        reads_no_values = name.startswith("new_") or name.endswith("_like")
        if reads_no_values or not any(map(self._varies, tensors)):
            return func(*args, **kwargs)
        with self:  # first, since an operation such as reshape is a view only at times
            if (composed := func.decompose(*args, **kwargs)) is not NotImplemented:
                return composed
        if func.is_view or name == "_unsafe_view":
            return func(*args, **kwargs)
        if name.endswith("_") and not name.endswith("__"):
            return self._in_place(name, args, kwargs)
        if name in REWRITES:
            with self:
                return REWRITES[name](*args, **kwargs)
        result = func(*args, **kwargs)
        if not isinstance(result, Tensor):
            raise NotRecordableError(name)
        if result.numel():
            self._write(name, self._register(result), args, kwargs)
        return result

    def _in_place(self, name: str, args: Any, kwargs: Any) -> Tensor:
        target = args[0]
        with self:
            result = (
                args[1] if name == "copy_" else getattr(torch.ops.aten, name[:-1])(*args, **kwargs)
            )
        if not self._varies(target):  # a constant until now, in all of its storage
            whole = target.new_empty(0).set_(target.untyped_storage())
            before = whole.clone()
            self._write("clone", self._register(whole), (before,), {})
        self._write("clone", target, (result,), {})
        return target.copy_(result)

    def _write(self, name: str, result: Tensor, args: Any, kwargs: Any) -> None:
        views = tree_map_only(Tensor, self._view, (args, kwargs))
        call = Call(name, self._view(result), *views)
        self._add(code_of(call), call.result.array, call.views())

    def _add(self, code: str, writes: Array | None, views: list[View]) -> None:
        self.program.statements.append(Statement(code, writes, [view.array for view in views]))

    def _varies(self, tensor: Tensor) -> bool:
        return bool(tensor.numel()) and tensor.untyped_storage().data_ptr() in self._arrays

    def _register(self, tensor: Tensor, array: Array | None = None) -> Tensor:
        size = tensor.untyped_storage().nbytes() // tensor.element_size()
        array = array or Array(f"t{next(self._numbers)}", c_type(tensor.dtype), size)
        self._arrays[tensor.untyped_storage().data_ptr()] = array
        self._alive.append(tensor)
        return tensor

    def _view(self, tensor: Tensor) -> View:
        shape = tuple(tensor.shape)
        if self._varies(tensor):
            array = self._arrays[tensor.untyped_storage().data_ptr()]
            return View(array, shape, tensor.stride(), int(tensor.storage_offset()))
        values = tensor.detach().clone(memory_format=torch.contiguous_format)
        key = values.dtype, values.numpy().tobytes()
        if key not in self._constants:
            name, kind = f"c{len(self._constants)}", c_type(values.dtype)
            self._constants[key] = Array(name, kind, values.numel(), values.flatten())
        return View(self._constants[key], shape, values.stride())
