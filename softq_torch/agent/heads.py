"""Heads: from the networks' outputs to Q, the policy and the mask."""

import math

import torch
from torch import Tensor

from softq_torch.losses.soft import normalize_log_prior, soft_maximum


class Head:
    """The plain head: the network's outputs are Q. It has no weights, and nor have the others."""

    name = "plain"
    has_values = False  # V is an output of its own
    has_value_network = False

    def baseline(
        self, advantages: Tensor, linear: Tensor, tau: Tensor, log_prior: Tensor | None
    ) -> Tensor:
        """Return what Q = V + A − baseline takes from A. ``linear`` is A without its tails."""
        return tau.new_zeros(())


class SeparateHead(Head):
    """Q = V + A − softmax_τ(A), with a network for each.

    V is exactly the soft value, and its drift does not disturb the much smaller gaps in A.
    """

    name = "separate"
    has_values = has_value_network = True

    def baseline(
        self, advantages: Tensor, linear: Tensor, tau: Tensor, log_prior: Tensor | None
    ) -> Tensor:
        return soft_maximum(
            advantages, tau, None if log_prior is None else log_prior.detach()
        ).value


class SharedHead(Head):
    """Q = V + A − mean(A), where every sample trains A, and so the features that both use."""

    name = "shared"
    has_values = True

    def baseline(
        self, advantages: Tensor, linear: Tensor, tau: Tensor, log_prior: Tensor | None
    ) -> Tensor:
        return linear.mean(-1, keepdim=True)  # or V would have to undo a large penalty's share


def choose_head(name: str, has_image: bool) -> Head:
    # A second set of convolutions costs more than it brings.
    auto = SharedHead if has_image else SeparateHead
    return {"auto": auto, "plain": Head, "separate": SeparateHead, "shared": SharedHead}[name]()


def policy_logits(preferences: Tensor, tau: Tensor, log_prior: Tensor | None) -> Tensor:
    """Return log π up to a constant, ``[N, A]``: ``-inf`` exactly where the prior forbids.

    The constant is left out so that the best action stays the best at any temperature.
    """
    if log_prior is None:
        gaps = preferences - preferences.amax(-1, keepdim=True)
        return (gaps / tau.clamp_min(1e-30)).clamp_min(-1e30)
    return soft_maximum(preferences, tau, log_prior).log_ratio + normalize_log_prior(log_prior)


def masked(log_prior: Tensor | None, allowed: Tensor) -> Tensor:
    """Give illegal actions no mass. If that leaves none at all, the legal ones are equal."""
    uniform = torch.where(allowed, 0.0, -math.inf)
    if log_prior is None:
        return uniform
    log_prior = log_prior + uniform
    return torch.where(log_prior.isneginf().all(-1, keepdim=True), uniform, log_prior)
