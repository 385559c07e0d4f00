"""Forward-view targets for Q(s, a). See docs/algorithms.md.

Each takes ``q`` ``[T+1, B, A]`` and ``Steps`` ``[T, B]`` and returns targets ``[T, B]`` with no
gradient. A termination gives G = r. A truncation, the end of the sequence and the end of an n-step
horizon bootstrap from V. The target of a padding step is meaningless: mask it in the loss.
"""

import torch
from torch import Tensor

from softq_torch.losses.backup import Backup
from softq_torch.losses.soft import Temperature
from softq_torch.losses.steps import Steps


def one_step(
    q: Tensor, steps: Steps, gamma: float, tau: Temperature, log_prior: Tensor | None = None
) -> Tensor:
    """Soft Q-learning: r + γ·V(s')."""
    return Backup(q, steps, gamma, tau, log_prior).one_step


def n_step(
    q: Tensor, steps: Steps, gamma: float, tau: Temperature, n: int, log_prior: Tensor | None = None
) -> Tensor:
    """The on-policy n-step return: c = 1, B = V + τ·KL. Biased unless μ = π."""
    backup = Backup(q, steps, gamma, tau, log_prior)
    return backup.returns(1.0, backup.expected_q(), n)


def n_step_is(
    q: Tensor, steps: Steps, gamma: float, tau: Temperature, n: int, log_prior: Tensor | None = None
) -> Tensor:
    """The importance-sampled n-step return: Q + ρ(t+1 : t+n−1)·(G_n_step − Q)."""
    backup = Backup(q, steps, gamma, tau, log_prior)
    on_policy = backup.returns(1.0, backup.expected_q(), n)
    q_taken = backup.q_taken()
    return torch.addcmul(q_taken, backup.product_ahead(backup.importance(), n), on_policy - q_taken)


def tree_backup(
    q: Tensor, steps: Steps, gamma: float, tau: Temperature, n: int, log_prior: Tensor | None = None
) -> Tensor:
    """Soft Tree Backup over n steps: c = π(a|s), B = Q(s, a). Any behaviour will do."""
    backup = Backup(q, steps, gamma, tau, log_prior)
    return backup.returns(backup.policy(), backup.q_taken(), n)


def lambda_return(
    q: Tensor,
    steps: Steps,
    gamma: float,
    tau: Temperature,
    lam: float,
    log_prior: Tensor | None = None,
    correction: float = 0.0,
) -> Tensor:
    """The on-policy λ-return: c = λ·min(1, π/μ)^correction, B = V + τ·KL. Biased unless μ = π.

    On a replay this is Peng's Q(λ). A small ``correction`` cuts the trace only at an action that
    the policy would never take, and needs μ.
    """
    backup = Backup(q, steps, gamma, tau, log_prior)
    c = lam * (correction * backup.log_importance().clamp_max(0)).exp() if correction else lam
    return backup.returns(c, backup.expected_q())


def soft_q_lambda(
    q: Tensor,
    steps: Steps,
    gamma: float,
    tau: Temperature,
    lam: float,
    log_prior: Tensor | None = None,
) -> Tensor:
    """Off-policy Soft Q(λ): c = λ·π(a|s), B = Q(s, a). Any behaviour will do."""
    backup = Backup(q, steps, gamma, tau, log_prior)
    return backup.returns(lam * backup.policy(), backup.q_taken())


def retrace(
    q: Tensor,
    steps: Steps,
    gamma: float,
    tau: Temperature,
    lam: float,
    log_prior: Tensor | None = None,
) -> Tensor:
    """Soft Retrace(λ): c = λ·min(1, π/μ), B = Q(s, a)."""
    backup = Backup(q, steps, gamma, tau, log_prior)
    return backup.returns(lam * backup.importance().clamp_max(1.0), backup.q_taken())


def per_decision(
    q: Tensor,
    steps: Steps,
    gamma: float,
    tau: Temperature,
    lam: float,
    log_prior: Tensor | None = None,
) -> Tensor:
    """Per-decision importance sampling: c = λ·π/μ, B = Q(s, a)."""
    backup = Backup(q, steps, gamma, tau, log_prior)
    return backup.returns(lam * backup.importance(), backup.q_taken())


def q_sigma(
    q: Tensor,
    steps: Steps,
    gamma: float,
    tau: Temperature,
    lam: float,
    sigma: float,
    log_prior: Tensor | None = None,
) -> Tensor:
    """Soft Q(σ): c = λ·(σ·π/μ + (1−σ)·π), B = Q(s, a). It needs μ only where σ > 0."""
    backup = Backup(q, steps, gamma, tau, log_prior)
    share = backup.policy()
    if sigma:
        share = sigma * backup.importance() + (1 - sigma) * share
    return backup.returns(lam * share, backup.q_taken())


def vtrace(
    q: Tensor,
    steps: Steps,
    gamma: float,
    tau: Temperature,
    lam: float,
    rho_bar: float = 1.0,
    c_bar: float = 1.0,
    log_prior: Tensor | None = None,
) -> Tensor:
    """Soft V-trace: r + γ·[V(s') + λ·Δ(t+1)], where V + Δ is V-trace's estimate of a state's value.

    Δ(t) = min(ρ̄, π/μ)·δV(t) + γ·λ·min(c̄, π/μ)·Δ(t+1), with δV = r − τ·KL(s) + γ·V(s') − V(s).
    Biased wherever ``rho_bar`` clips a ratio.
    """
    backup = Backup(q, steps, gamma, tau, log_prior)
    ratio = backup.importance()
    # The shared recursion weighs δV by c. This baseline turns that weight into min(ρ̄, π/μ).
    weight = torch.where(
        ratio > min(rho_bar, c_bar), ratio.clamp_max(rho_bar) / ratio.clamp_max(c_bar), 1.0
    )
    baseline = backup.one_step - weight * (backup.one_step - backup.expected_q())
    return backup.returns(lam * ratio.clamp_max(c_bar), baseline)
