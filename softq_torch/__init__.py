"""Entropy-regularised deep Q-learning with multi-step, off-policy targets."""

import importlib
from typing import TYPE_CHECKING, Any

from softq_torch.errors import UserError

if TYPE_CHECKING:
    from softq_torch.launch.comparing import compare
    from softq_torch.launch.explaining import explain
    from softq_torch.launch.python_api import fit
    from softq_torch.policies.composing import compose
    from softq_torch.policies.estimating import estimate
    from softq_torch.policies.policy import Policy
    from softq_torch.runs.checkpoints import load
    from softq_torch.search.searcher import Search

__version__ = "0.1.0"
__all__ = [
    "Policy",
    "Search",
    "UserError",
    "compare",
    "compose",
    "estimate",
    "explain",
    "fit",
    "load",
]

# Imported on first use, so that softq_torch.losses costs no more than torch does.
_HOMES = {
    "compare": "launch.comparing",
    "compose": "policies.composing",
    "estimate": "policies.estimating",
    "explain": "launch.explaining",
    "fit": "launch.python_api",
    "load": "runs.checkpoints",
    "Policy": "policies.policy",
    "Search": "search.searcher",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'softq_torch' has no attribute '{name}'")
    return getattr(importlib.import_module(f"softq_torch.{_HOMES[name]}"), name)
