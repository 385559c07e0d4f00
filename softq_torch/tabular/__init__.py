"""Finite MDPs and their exact soft solution, in NumPy.

``prior`` has probabilities, ``[A]`` or ``[S, A]``. A 0 forbids the action. ``None`` is uniform.
"""

from softq_torch.tabular.env import MDPEnv
from softq_torch.tabular.mdp import FiniteMDP
from softq_torch.tabular.solve import evaluate_policy, soft_value_iteration

__all__ = ["FiniteMDP", "MDPEnv", "evaluate_policy", "soft_value_iteration"]
