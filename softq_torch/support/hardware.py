"""What this machine's processors can do."""

import importlib.util
import os
import platform
import re
import shutil
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

_AMPERE, _VOLTA = (8, 0), (7, 0)
_FOR_AN_OLD_ONE = (
    "A build for CUDA 13 needs driver 580 and a Turing card or later. Update the driver, or "
    "install a build for CUDA 12 (in Docker: --build-arg TORCH_BUILD=cu126)."
)
_FOR_A_NEW_ONE = "Install a build for a later CUDA (in Docker: leave TORCH_BUILD empty)."


@cache
def cpu_features() -> tuple[str, ...]:
    with suppress(OSError):
        if found := re.search(
            r"^(?:flags|Features)\s*:(.*)", Path("/proc/cpuinfo").read_text(), re.M
        ):
            return tuple(sorted(found[1].split()))
    found_by_torch: dict[str, object] = getattr(
        torch.cpu, "get_capabilities", dict
    )()  # not in every release
    named = sorted(name for name, value in found_by_torch.items() if value is True)
    return platform.processor(), torch.backends.cpu.get_cpu_capability(), *named


def has_fast_bfloat16(device: torch.device) -> bool:
    """Elsewhere it is emulated, many times more slowly than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device) >= _AMPERE
    return bool({"avx512_bf16", "amx_bf16", "bf16"}.intersection(cpu_features()))


def has_triton(device: torch.device, bfloat16: bool) -> bool:
    needed = _AMPERE if bfloat16 else _VOLTA
    installed = importlib.util.find_spec("triton") is not None
    return installed and torch.cuda.get_device_capability(device) >= needed


def unusable_gpu(index: int | None = None) -> str | None:
    """Return why PyTorch cannot use an NVIDIA card that this machine has, and what to do."""
    kind = f"CUDA {torch.version.cuda}" if torch.version.cuda else "CPUs"
    build = f"PyTorch {torch.__version__}, a build for {kind}"
    if torch.cuda.is_available():
        return _unsuited_card(index, build) if not torch.version.hip else None
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1")
    if is_hidden or not (tool := shutil.which("nvidia-smi")):
        return None
    query = [tool, "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        listed = subprocess.run(
            query, capture_output=True, text=True, timeout=10, check=True
        ).stdout
        name, _, driver = listed.splitlines()[0].rpartition(", ")
    except (OSError, IndexError, subprocess.SubprocessError):
        return None
    return f"{name}, with driver {driver}, cannot be used by {build}. {_FOR_AN_OLD_ONE}"


def _unsuited_card(index: int | None, build: str) -> str | None:
    """Machine code runs within its major version, and PTX on any later card."""
    major, minor = torch.cuda.get_device_capability(index)
    card, names = 10 * major + minor, " ".join(torch.cuda.get_arch_list())
    machine, ptx = (list(map(int, re.findall(rf"{k}_(\d+)", names))) for k in ("sm", "compute"))
    runs = [10 * major <= code <= card for code in machine] + [code <= card for code in ptx]
    if any(runs) or not runs:
        return None
    name = torch.cuda.get_device_name(index)
    if card < min(machine + ptx):
        return f"{name} is too old for {build}. {_FOR_AN_OLD_ONE}"
    return f"{name} is too new for {build}. {_FOR_A_NEW_ONE}"
