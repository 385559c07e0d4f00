"""Forward-view targets for Q(s, a). See docs/algorithms.md. They share one recursion:

    G(t) = r(t+1) + γ·[ V(s(t+1)) + c(t+1)·( G(t+1) − B(t+1) ) ]

Each takes ``q`` ``[T+1, B, A]`` and ``Steps`` ``[T, B]`` and returns targets ``[T, B]`` with no
gradient. A termination gives G = r. A truncation, the end of the sequence and the end of an n-step
horizon bootstrap from V. The target of a padding step is meaningless: mask it in the loss.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from softq_torch.losses.soft import Temperature, soft_maximum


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


class Backup:
    """The ingredients of a target, for the steps of one batch. Each is ``[T, B]``."""

    def __init__(
        self, q: Tensor, steps: Steps, gamma: float, tau: Temperature, log_prior: Tensor | None
    ) -> None:
        _check_shapes(q, steps)
        # Half precision cannot hold a TD error beside the value that it corrects.
        self._q = q.detach().to(torch.promote_types(q.dtype, torch.float32))
        self._steps = steps
        self._tau = tau.detach() if isinstance(tau, Tensor) else tau
        prior = None if log_prior is None else log_prior.detach()
        self._soft = soft_maximum(self._q, self._tau, prior)
        self._values = over_dimensions(self._soft.value.squeeze(-1), steps)
        self.gamma = gamma
        terminated = steps.terminated.bool()
        self.ended = terminated.logical_or(steps.truncated)
        next_values = self._values[1:].masked_fill(terminated, 0.0)
        self.one_step = torch.add(steps.rewards.detach(), next_values, alpha=gamma)

    def value(self) -> Tensor:
        """V(s)."""
        return self._values[:-1]

    def q_taken(self) -> Tensor:
        """Q(s, a)."""
        return taken(self._q, self._steps)

    def expected_q(self) -> Tensor:
        """Eπ[Q(s, ·)] = V(s) + τ·KL(s)."""
        return (self._values + self._tau * over_dimensions(self._soft.kl, self._steps))[:-1]

    def policy(self) -> Tensor:
        """π(a|s)."""
        return taken(self._soft.log_policy, self._steps).exp()

    def importance(self) -> Tensor:
        """π(a|s) / μ(a|s)."""
        return self.log_importance().exp()

    def log_importance(self) -> Tensor:
        if self._steps.behavior_log_prob is None:
            raise ValueError(
                "This target needs Steps.behavior_log_prob. "
                "one_step, tree_backup and soft_q_lambda work without it."
            )
        log_policy = taken(self._soft.log_policy, self._steps)
        return log_policy - self._steps.behavior_log_prob.detach()

    def returns(self, c: Tensor | float, baseline: Tensor, n: int | None = None) -> Tensor:
        """Run the recursion for ``n`` steps, or to the end of the sequence."""
        # Masks, not products, so that nothing in a padding step can leak, not even a NaN.
        cut = self.ended[:-1]
        links = c[1:] * self.gamma if isinstance(c, Tensor) else self._constant(c * self.gamma)
        links = links.masked_fill(cut, 0.0)
        own = self.one_step[:-1] - (links * baseline[1:]).masked_fill(cut, 0.0)
        if n is None:
            returns = [self.one_step[-1]]
            for own_t, link_t in zip(own.unbind()[::-1], links.unbind()[::-1], strict=True):
                returns.append(torch.addcmul(own_t, link_t, returns[-1]))
            return torch.stack(returns[::-1])
        result = self.one_step
        for _ in range(self._extra_steps(n)):
            result = torch.cat([torch.addcmul(own, links, result[1:]), self.one_step[-1:]])
        return result

    def product_ahead(self, factors: Tensor, n: int) -> Tensor:
        """Return Π factors(t+1 … t+n−1), stopping at the episode's or the sequence's end."""
        product = ones = torch.ones_like(factors)
        for _ in range(self._extra_steps(n)):
            ahead = (factors * product)[1:].masked_fill(self.ended[:-1], 1.0)
            product = torch.cat([ahead, ones[-1:]])
        return product

    def _constant(self, value: float) -> Tensor:
        return torch.full_like(self.one_step[1:], value)

    def _extra_steps(self, n: int) -> int:
        if n < 1:
            raise ValueError(f"n must be 1 or more, not {n}.")
        return min(n, len(self.one_step)) - 1


def _check_shapes(q: Tensor, steps: Steps) -> None:
    # Broadcasting would turn most of these mistakes into wrong numbers.
    rows = (q.shape[0] - 1, *q.shape[1:-1])
    is_factored = q.dim() > 3 and steps.rewards.dim() == q.dim() - 2
    for name, field in zip(steps._fields, steps, strict=True):
        expected = rows[:-1] if is_factored and name != "actions" else rows
        if field is not None and field.shape != expected:
            raise ValueError(
                f"steps.{name} has shape {list(field.shape)}, but q {list(q.shape)} is "
                f"[T+1, B, A] and so needs [T, B] = {list(expected)}."
            )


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
    # After action a, δV + γλ·Δ' has the mean Q(s,a) − Eπ[Q] at a fixed point. That averages to 0
    # under π, but not under min(π, ρ̄·μ), which leaves the bias b of docs/algorithms.md. With c̄ = ρ̄,
    # max|Q − Q*| ≤ γλ·max|b| / (1 − γ). It vanishes for any c̄ if ρ̄ ≥ max π/μ.
    # The shared recursion weighs δV by c. This baseline turns that weight into min(ρ̄, π/μ).
    weight = torch.where(
        ratio > min(rho_bar, c_bar), ratio.clamp_max(rho_bar) / ratio.clamp_max(c_bar), 1.0
    )
    baseline = backup.one_step - weight * (backup.one_step - backup.expected_q())
    return backup.returns(lam * ratio.clamp_max(c_bar), baseline)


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
