"""Soft quantities, multi-step targets and the loss: tensors in, tensors out.

A target takes action values ``q`` ``[T+1, B, A]`` and returns ``[T, B]``, with no gradient. ``c``
and ``B`` are those of the recursion in docs/algorithms.md. ``log_prior`` is logits that broadcast
to ``q``: ``None`` is uniform, and ``-inf`` masks an action. ``tau`` may be 0.
"""

from softq_torch.losses.soft import boltzmann_policy, kl_to_prior, soft_value
from softq_torch.losses.targets import (
    Steps,
    lambda_return,
    n_step,
    n_step_is,
    one_step,
    per_decision,
    q_sigma,
    retrace,
    soft_q_lambda,
    td_loss,
    tree_backup,
    vtrace,
)

__all__ = [
    "Steps",
    "boltzmann_policy",
    "kl_to_prior",
    "lambda_return",
    "n_step",
    "n_step_is",
    "one_step",
    "per_decision",
    "q_sigma",
    "retrace",
    "soft_q_lambda",
    "soft_value",
    "td_loss",
    "tree_backup",
    "vtrace",
]
