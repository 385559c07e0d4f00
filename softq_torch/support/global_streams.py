"""The process-wide random streams, which users' envs and modules may draw from.

PyTorch's counts only once it is imported, which a process that only steps an env may never do.
"""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


def global_state() -> dict[str, Any]:
    name, keys, *rest = np.random.get_state()
    torch = sys.modules.get("torch")
    return {
        "python": random.getstate(),
        "numpy": [name, np.asarray(keys).tolist(), *rest],
        "torch": torch.get_rng_state() if torch else None,
        "cuda": torch.cuda.get_rng_state() if torch and torch.cuda.is_initialized() else None,
    }


def global_mark() -> tuple[Any, ...]:
    """Return something that changes with any draw from the CPU's streams."""
    _, keys, *rest = np.random.get_state()
    torch = sys.modules.get("torch")
    of_torch = torch.get_rng_state().numpy().tobytes() if torch else None
    return random.getstate(), np.asarray(keys).tobytes(), *rest, of_torch


def set_global_state(state: dict[str, Any]) -> None:
    version, keys, gaussian = state["python"]
    random.setstate((version, tuple(keys), gaussian))
    np.random.set_state(tuple(state["numpy"]))
    if state["torch"] is not None:
        torch = sys.modules["torch"]
        torch.set_rng_state(state["torch"])
        if state["cuda"] is not None and torch.cuda.is_initialized():
            torch.cuda.set_rng_state(state["cuda"])


def seed_globals(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        # torch.manual_seed would also leave a seed waiting for the caller's first use of CUDA.
        torch.default_generator.manual_seed(seed)
        if torch.cuda.is_initialized():
            torch.cuda.manual_seed(seed)


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed the streams for the block, and then leave them as they were."""
    before = global_state()
    seed_globals(seed)
    try:
        yield
    finally:
        set_global_state(before)


def derive_seed(seed: int, purpose: str, index: int = 0) -> int:
    """Return a seed of its own for each purpose, so that no two streams of any runs coincide."""
    return random.Random(f"{seed} {purpose} {index}").getrandbits(30)
