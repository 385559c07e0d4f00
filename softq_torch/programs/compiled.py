"""A tape as machine code, by PyTorch's Inductor."""

import inspect
import logging
import os
import platform
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from unittest.mock import patch

import torch
from torch import Tensor, nn

from softq_torch.programs import rewrites
from softq_torch.programs.cache import cache_folder, cached
from softq_torch.support import hardware

if TYPE_CHECKING:
    from softq_torch.programs.tape import Tape

log = logging.getLogger(__name__)

_OPTIONS = {
    "aot_inductor.precompile_headers": False,  # they pay only over many builds
    "compile_threads": 1,
    "cpp.enable_floating_point_contract_flag": "fast",
    "pattern_matcher": False,  # it would undo the rewrites
}


def find_compiler() -> str | None:
    named = os.environ.get("CXX")
    found = filter(None, map(shutil.which, [named] if named else ["g++", "clang++"]))
    return next(filter(_version_of, found), None)


@cache
def _version_of(compiler: str) -> str:
    """macOS has commands of these names even with no compiler behind them."""
    with suppress(OSError, subprocess.SubprocessError):
        return subprocess.check_output(
            [compiler, "--version"], stderr=subprocess.DEVNULL, text=True, timeout=30
        )
    return ""


def why_not_for_cpu() -> str | None:
    """Return what stands in the way of compiling for this machine's CPU, if anything."""
    # There PyTorch's package loader, from 2.9 on, can unpack straight into the user's temporary
    # folder, and delete all of that folder when it is done.
    if sys.platform == "win32":
        return "On Windows, loading compiled code can empty your temporary folder"
    return None if find_compiler() else "There is no C++ compiler, such as g++"


def compile_for_cpu(tape: "Tape", name: str) -> Callable[[], list[Tensor]]:
    if obstacle := why_not_for_cpu():
        raise RuntimeError(obstacle)
    module = _OfWholeStorages(tape, rewrites.FOR_A_CPU)
    machine = platform.platform(), hardware.cpu_features(), torch.get_num_threads()
    versions = torch.__version__, torch.version.git_version, _version_of(find_compiler() or "g++")
    forms = inspect.getsource(rewrites)
    description = repr([tape.source, module.layout(), _OPTIONS, forms, machine, versions])
    with cached(description, partial(_build, module, name)) as path:
        # aoti_load_package would import the compiler, for seconds, and is slow to call.
        loader = torch._C._aoti.AOTIModelPackageLoader(str(path), "model", False, 1, -1)
    return partial(loader.run, module.storages)


def compile_in_process(tape: "Tape", name: str) -> Callable[[], list[Tensor]]:
    """For a GPU, where a package would need the CUDA toolkit. Inductor keeps its own files."""
    log.info(f"Compiling {name}, which may take a minute.")
    module = _OfWholeStorages(tape, {})
    folder = os.environ.get("TORCHINDUCTOR_CACHE_DIR", "")
    with suppress(OSError):
        if not folder or "torchinductor_" in folder:  # PyTorch sets its default when it is imported
            cache_folder().mkdir(parents=True, exist_ok=True, mode=0o700)
            folder = (
                str(cache_folder() / "inductor") if os.access(cache_folder(), os.W_OK) else folder
            )
    kept = {"TORCHINDUCTOR_CACHE_DIR": folder} if folder else {}
    with patch.dict(os.environ, kept), warnings.catch_warnings(action="ignore"), torch.no_grad():
        from torch import _inductor
        from torch.fx.experimental.proxy_tensor import make_fx

        graph = make_fx(module, tracing_mode="fake")(*module.storages)
        # _inductor.compile has no shape environment, without which the graph cache is bypassed.
        compiled = _inductor.standalone_compile(
            graph,
            [*module.storages],
            dynamic_shapes="from_example_inputs",
            options={"config_patches": {"compile_threads": _OPTIONS["compile_threads"]}},
        )
    return partial(compiled, *module.storages)


class _OfWholeStorages(nn.Module):
    """A compiler takes its inputs to be separate, and the weights are views of one vector."""

    def __init__(self, tape: "Tape", stand_ins: Mapping[str, Any]) -> None:
        super().__init__()
        self._play = tape.traceable(stand_ins)
        self.storages: list[Tensor] = []
        self._views: list[Any] = []
        places: dict[int, int] = {}
        for tensor in tape.state:
            storage = tensor.untyped_storage()
            if (place := places.setdefault(storage._cdata, len(places))) == len(self.storages):
                self.storages.append(tensor.new_empty(0).set_(storage))
            self._views.append((place, tensor.shape, tensor.stride(), tensor.storage_offset()))

    def layout(self) -> Any:
        return self._views, [(storage.dtype, len(storage)) for storage in self.storages]

    def forward(self, *storages: Tensor) -> list[Tensor]:
        return self._play(*(_view(storages[place], *form) for place, *form in self._views))


def _view(storage: Tensor, shape: torch.Size, strides: tuple[int, ...], offset: int) -> Tensor:
    """Inductor sees through a slice and a permutation better than through as_strided."""
    order = sorted(range(len(shape)), key=lambda axis: -strides[axis])
    if offset + shape.numel() <= len(storage):
        dense = storage[offset : offset + shape.numel()].view([shape[axis] for axis in order])
        dense = dense.permute([order.index(axis) for axis in range(len(shape))])
        if all(a == b or n == 1 for a, b, n in zip(dense.stride(), strides, shape, strict=True)):
            return dense
    return storage.as_strided(shape, strides, offset)


def _build(module: _OfWholeStorages, name: str, path: Path) -> None:
    log.info(f"Compiling {name}, which takes up to a minute, once: it is kept in {cache_folder()}.")
    start = time.monotonic()
    # Inductor would trust a file of its own cache that a kill had cut short.
    scratch = {"TORCHINDUCTOR_CACHE_DIR": str(path.parent / "inductor")}
    with patch.dict(os.environ, scratch), warnings.catch_warnings(action="ignore"):
        from torch import _inductor

        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            program = torch.export.export(module, tuple(map(torch.clone, module.storages)))
            options = {**_OPTIONS, "cpp.cxx": (None, find_compiler())}
            _inductor.aoti_compile_and_package(
                program, package_path=str(path), inductor_configs=options
            )
    log.info(f"Compiled in {time.monotonic() - start:.0f} s.")
