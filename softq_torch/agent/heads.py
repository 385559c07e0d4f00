"""Heads: from the networks' outputs to Q, the policy and the mask."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from softq_torch.losses.soft import normalize_log_prior, soft_maximum


class Baseline(NamedTuple):
    value: Tensor  # what Q = V + A − baseline takes from each row of A
    kl: Tensor | None = None  # of each row's policy, where the head has found it on the way


class Head:
    """The plain head: the network's outputs are Q. It has no weights, and nor have the others."""

    name = "plain"
    has_values = False  # V is an output of its own
    has_value_network = False

    def baseline(
        self, advantages: Tensor, linear: Tensor, tau: Tensor, log_prior: Tensor | None
    ) -> Baseline:
        """``linear`` is the advantages without their tails."""
        return Baseline(tau.new_zeros(()))


class SeparateHead(Head):
    """Q = V + A − softmax_τ(A), with a network for each.

    V is exactly the soft value, and its drift does not disturb the much smaller gaps in A.
    """

    name = "separate"
    has_values = has_value_network = True

    def baseline(
        self, advantages: Tensor, linear: Tensor, tau: Tensor, log_prior: Tensor | None
    ) -> Baseline:
        prior = None if log_prior is None else log_prior.detach()
        soft = soft_maximum(advantages.detach(), tau, prior)
        policy = soft.log_policy.exp()
        # The soft maximum's gradient is the policy, which autograd would take 20 operations for.
        mean = (policy * advantages).sum(-1, keepdim=True)
        return Baseline(soft.value + (mean - mean.detach()), (policy * soft.log_ratio).sum(-1))


class SharedHead(Head):
    """Q = V + A − mean(A), where every sample trains A, and so the features that both use."""

    name = "shared"
    has_values = True

    def baseline(
        self, advantages: Tensor, linear: Tensor, tau: Tensor, log_prior: Tensor | None
    ) -> Baseline:
        # Not with the tails, or V would have to undo a large penalty's share.
        return Baseline(linear.mean(-1, keepdim=True))


class SoftHead(SeparateHead):
    """The separate head's baseline, with one network or two. V is the same along any stages.

    With ``refunds_kl`` the baseline is the row's mean under its policy, and V Q's mean.
    """

    def __init__(self, name: str, refunds_kl: bool) -> None:
        self.name, self.has_value_network = name, name == "separate"
        self._refunds_kl = refunds_kl

    def baseline(
        self, advantages: Tensor, linear: Tensor, tau: Tensor, log_prior: Tensor | None
    ) -> Baseline:
        value, kl = super().baseline(advantages, linear, tau, log_prior)
        assert kl is not None
        return Baseline(torch.addcmul(value, kl[..., None], tau) if self._refunds_kl else value, kl)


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
    log_prior = normalize_log_prior(log_prior)
    return (
        policy_logits(preferences.masked_fill(log_prior.isneginf(), -math.inf), tau, None)
        + log_prior
    )
