"""The address of the base class for users' own priors."""

from softq_torch.priors.basic import Percept, Prior

__all__ = ["Percept", "Prior"]
