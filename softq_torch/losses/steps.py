"""The layout of a batch of sequences."""

from typing import NamedTuple

from torch import Tensor


class Steps(NamedTuple):
    """``T`` consecutive steps of ``B`` sequences. Every field is ``[T, B]``.

    They go with action values ``q`` of shape ``[T+1, B, A]``, where ``q[t+1]`` belongs to the
    observation that step ``t`` led to. So where step ``t`` ends an episode, row ``t+1`` is that
    episode's final observation and step ``t+1`` is padding: Gymnasium's next-step autoreset.

    With several dimensions, ``actions`` may be ``[T, B, D]`` and ``q`` ``[T+1, B, D, K]``, where
    Q(s, a) is the sum of the dimensions' entries and the prior is a product.
    """

    actions: Tensor
    rewards: Tensor
    terminated: Tensor
    truncated: Tensor
    behavior_log_prob: Tensor | None = None


def over_dimensions(values: Tensor, steps: Steps) -> Tensor:
    """Sum over the last axis if the actions have several dimensions."""
    return values.sum(-1) if steps.actions.dim() > steps.rewards.dim() else values


def taken(values: Tensor, steps: Steps) -> Tensor:
    """Return Q, or log π, of each step's whole action, ``[T, B]``."""
    return over_dimensions(at_actions(values, steps.actions), steps)


def at_actions(values: Tensor, actions: Tensor) -> Tensor:
    """Pick each step's own action out of ``[T, B, A]`` or ``[T+1, B, A]``, giving ``[T, B]``."""
    return values.gather(-1, actions.long().unsqueeze(-1)).squeeze(-1)
