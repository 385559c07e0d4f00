"""A device that computes on the CPU and, like a GPU, refuses to mix its tensors with the CPU's.

    python -m tests.stand_in FOLDER "OVERRIDES" ...

trains and resumes on it. A process cannot undo the registration, so this has one of its own.
"""

import sys
from pathlib import Path

import torch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
DEVICE, CPU, aten = torch.device("standin", 0), torch.device("cpu"), torch.ops.aten


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        form = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, inner.shape, dtype=inner.dtype, device=DEVICE, **form
        )
        self.inner = inner
        return self

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.inner = other.inner

    def __deepcopy__(self, memo):
        copy = Remote(self.inner.clone()).requires_grad_(self.requires_grad)
        copy.__dict__ |= {k: v for k, v in self.__dict__.items() if k != "inner"}
        return copy

    def __tensor_flatten__(self):
        return ["inner"], None

    @staticmethod
    def __tensor_unflatten__(tensors, *_):
        return Remote(tensors["inner"])

    def tolist(self):
        return self.inner.tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        if func is not aten.copy_.default and any(x.is_cpu and x.dim() for x in tensors):
            raise RuntimeError(f"{func} was given a stray CPU tensor")
        result = func(*tree_map(_on_the_cpu, args), **tree_map(_on_the_cpu, kwargs))
        if func._schema.is_mutable:
            return kwargs.get("out", args[0])
        return result if kwargs.get("device") == CPU else tree_map(_remote, result)


def _on_the_cpu(value):
    return (
        value.inner
        if isinstance(value, Remote)
        else CPU
        if isinstance(value, torch.device)
        else value
    )


def _remote(value):
    if not isinstance(value, torch.Tensor):
        return value
    with torch.inference_mode(False):
        return Remote(value)


def _factory(operation):
    return lambda *args, **kwargs: _remote(operation(*args, **kwargs | {"device": CPU}))


_library = torch.library.Library("aten", "IMPL")
for _operation in (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.eye.default,
    aten.arange.default,
):
    _library.impl(_operation, _factory(_operation), "PrivateUse1")
_library.impl(
    "_copy_from", lambda source, target, *_: target.inner.copy_(_on_the_cpu(source)), "PrivateUse1"
)


if __name__ == "__main__":
    import softq_torch
    from softq_torch.launch import components
    from tests.helpers import brief, stop_at

    components.choose_device = lambda name: DEVICE
    for number, overrides in enumerate(sys.argv[2:]):
        folder = Path(sys.argv[1], str(number))
        arguments = brief(
            *overrides.split(), "total_steps=200", "log.every_steps=50", f"hydra.run.dir={folder}"
        )
        softq_torch.fit(None, arguments, stop_at(100), quiet=True)
        result = softq_torch.fit(None, {"resume": folder}, quiet=True)[1]
        print(result["status"], result["device"], flush=True)
