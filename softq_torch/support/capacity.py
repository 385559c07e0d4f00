"""Refusing an allocation that cannot succeed, before the system kills the process for it."""

from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from softq_torch.errors import UserError


def require_memory(size: int, what: str, remedy: str, device: torch.device | None = None) -> None:
    """Raise a :class:`UserError` unless ``size`` more bytes fit on ``device`` or the host."""
    if device is not None and device.type == "cuda":
        available = torch.cuda.mem_get_info(device)[0]
    else:
        used = psutil.Process().memory_info().rss
        limits = (limit - used for limit in container_limits())
        available = min([psutil.virtual_memory().available, *limits])
    if size > available:
        raise UserError(
            f"{what} needs {size / 1e9:,.2f} GB of memory, "
            f"but only {max(available, 0) / 1e9:,.2f} GB is available. {remedy}"
        )


def container_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the memory limits of this process's control groups and of their ancestors."""
    membership = root / "proc/self/cgroup"
    if not membership.exists():
        return
    for line in membership.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            mount, name = "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in own, *own.parents:
            file = root / mount / folder / name
            if file.exists() and (limit := file.read_text().strip()).isdigit():
                yield int(limit)
