"""Making one env, checking it, and collecting steps from its copies."""

from softq_torch.envs.bounds import BoundActions

__all__ = ["BoundActions"]
