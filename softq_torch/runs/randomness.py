"""A run's seeds."""

import random

from softq_torch.support.global_streams import global_state, seeded_globals, set_global_state

__all__ = ["derive_seed", "global_state", "seeded_globals", "set_global_state"]


def derive_seed(seed: int, purpose: str, index: int = 0) -> int:
    """Return a seed of its own for each purpose, so that no two streams of any runs coincide."""
    return random.Random(f"{seed} {purpose} {index}").getrandbits(30)
