"""The address of the base class for users' own priors."""

from softq_torch.core.policy import Percept, Prior

__all__ = ["Percept", "Prior"]
