"""What this machine's processors can do."""

import importlib.util
import platform
import re
import shutil
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

_AMPERE, _VOLTA = (8, 0), (7, 0)


@cache
def cpu_features() -> tuple[str, ...]:
    with suppress(OSError):
        if found := re.search(
            r"^(?:flags|Features)\s*:(.*)", Path("/proc/cpuinfo").read_text(), re.M
        ):
            return tuple(sorted(found[1].split()))
    return platform.processor(), torch.backends.cpu.get_cpu_capability()


def has_fast_bfloat16(device: torch.device) -> bool:
    """Elsewhere it is emulated, many times more slowly than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device) >= _AMPERE
    return bool({"avx512_bf16", "amx_bf16", "bf16"}.intersection(cpu_features()))


def has_triton(device: torch.device, bfloat16: bool) -> bool:
    needed = _AMPERE if bfloat16 else _VOLTA
    installed = importlib.util.find_spec("triton") is not None
    return installed and torch.cuda.get_device_capability(device) >= needed


def unusable_gpu() -> str | None:
    """Return why PyTorch cannot use an NVIDIA card that this machine has."""
    kind = f"CUDA {torch.version.cuda}" if torch.version.cuda else "CPUs"
    build = f"PyTorch {torch.__version__}, a build for {kind}"
    if torch.cuda.is_available():
        built_for = [
            int(m[1]) for a in torch.cuda.get_arch_list() if (m := re.match(r"sm_(\d+)", a))
        ]
        major, minor = torch.cuda.get_device_capability()
        if 10 * major + minor >= min(built_for, default=0):
            return None
        return f"{torch.cuda.get_device_name()} is too old for {build}"
    if not (tool := shutil.which("nvidia-smi")):
        return None
    query = [tool, "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        listed = subprocess.run(
            query, capture_output=True, text=True, timeout=10, check=True
        ).stdout
        name, _, driver = listed.splitlines()[0].rpartition(", ")
    except (OSError, IndexError, subprocess.SubprocessError):
        return None
    return f"{name}, with driver {driver}, cannot be used by {build}"
