"""Heads: from the networks' outputs to V, Q, the policy and the mask."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from softq_torch.losses.soft import normalize_log_prior, soft_maximum


class Scales(NamedTuple):
    """What turns outputs into the env's reward units."""

    tau: Tensor
    value_offset: Tensor
    value_gain: Tensor
    advantage_gain: Tensor


class Advantages(NamedTuple):
    """Q up to a constant for each state, ``[N, A]``, in reward units."""

    values: Tensor
    unstretched: Tensor
    log_prior: Tensor | None
    slopes: Tensor | None  # of the stretch, if it is on


class Head:
    """The plain head: the network's outputs are Q. It has no weights, and nor have the others."""

    extra_outputs = 0  # of the network, after one for each action
    has_value_network = False

    def gain(self, scales: Scales) -> Tensor:
        """Return the reward units in a unit of an action's output."""
        return scales.value_gain

    def advantage_unit(self, of_returns: float, of_rewards: float) -> float:
        """Choose what the advantages are measured in."""
        return of_rewards

    def q(self, advantages: Advantages, v: Tensor, scales: Scales) -> Tensor:
        """Return Q ``[N, A]``. ``v`` is the value network's output, or else the extra outputs."""
        return advantages.values + scales.value_offset

    def logits(self, preferences: Tensor, tau: Tensor, log_prior: Tensor | None) -> Tensor:
        """Return log π up to a constant, ``[N, A]``: ``-inf`` exactly where the prior forbids.

        The constant is left out so that the best action stays the best at any temperature.
        """
        if log_prior is None:
            gaps = preferences - preferences.amax(-1, keepdim=True)
            return (gaps / tau.clamp_min(1e-30)).clamp_min(-1e30)
        return soft_maximum(preferences, tau, log_prior).log_ratio + normalize_log_prior(log_prior)

    def masked(self, log_prior: Tensor | None, allowed: Tensor) -> Tensor:
        """Give illegal actions no mass. If that leaves none at all, the legal ones are equal."""
        uniform = torch.where(allowed, 0.0, -math.inf)
        if log_prior is None:
            return uniform
        log_prior = log_prior + uniform
        return torch.where(log_prior.isneginf().all(-1, keepdim=True), uniform, log_prior)


class SeparateHead(Head):
    """Q = V + A − softmax_τ(A), with a network for each.

    V is exactly the soft value, and its drift does not disturb the much smaller gaps in A.
    """

    has_value_network = True

    def gain(self, scales: Scales) -> Tensor:
        return scales.advantage_gain

    def q(self, advantages: Advantages, v: Tensor, scales: Scales) -> Tensor:
        gaps = advantages.values - self._baseline(advantages, scales.tau)
        return torch.addcmul(scales.value_offset, v, scales.value_gain) + gaps

    def _baseline(self, advantages: Advantages, tau: Tensor) -> Tensor:
        log_prior = None if advantages.log_prior is None else advantages.log_prior.detach()
        return soft_maximum(advantages.values, tau, log_prior).value


class SharedHead(SeparateHead):
    """Q = V + A − mean(A), where every sample trains A, and so the features that both use."""

    extra_outputs = 1
    has_value_network = False

    def advantage_unit(self, of_returns: float, of_rewards: float) -> float:
        return of_returns

    def _baseline(self, advantages: Advantages, tau: Tensor) -> Tensor:
        return advantages.unstretched.mean(-1, keepdim=True)  # V would have to undo a fine's share


def choose_head(name: str, has_image: bool) -> Head:
    # A second set of convolutions costs more than it brings.
    auto = SharedHead if has_image else SeparateHead
    return {"auto": auto, "plain": Head, "separate": SeparateHead, "shared": SharedHead}[name]()
