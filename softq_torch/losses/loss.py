"""The regression of Q(s, a) on its target."""

import torch
from torch import Tensor

from softq_torch.losses.steps import Steps, taken


def td_errors(q: Tensor, steps: Steps, targets: Tensor, valid: Tensor | None = None) -> Tensor:
    """Return G − Q(s, a), and 0 at padding steps.

    Args:
        q: Action values, ``[T+1, B, A]``.
        steps: The steps, ``[T, B]``.
        targets: What a target function returned, ``[T, B]``.
        valid: False at padding, ``[T, B]``. By default each step after an episode's end is
            padding. Pass it if a sequence can start on padding, which the flags cannot show.
    """
    if valid is None:
        ended = steps.terminated.logical_or(steps.truncated)
        valid = torch.cat([torch.ones_like(ended[:1]), ~ended[:-1]])
    return torch.where(valid, targets - taken(q, steps), 0.0)


def td_loss(q: Tensor, steps: Steps, targets: Tensor, valid: Tensor | None = None) -> Tensor:
    """Return the mean square of G − Q(s, a) over all ``T·B`` steps, with 0 at padding.

    Pass ``valid`` ``[T, B]``, False at padding, if a sequence can start on padding.
    Squared, because a robust loss finds a quantile-like point of noisy targets, and Q* is a mean.
    """
    return td_errors(q, steps, targets, valid).square().mean()
