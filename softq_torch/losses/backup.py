"""The one recursion that the targets share.

G(t) = r(t+1) + γ·[ V(s(t+1)) + c(t+1)·( G(t+1) − B(t+1) ) ]
"""

import torch
from torch import Tensor

from softq_torch.losses.soft import Temperature, soft_maximum
from softq_torch.losses.steps import Steps, over_dimensions, taken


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
