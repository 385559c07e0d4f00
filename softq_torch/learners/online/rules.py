"""Each forward-view target, as the numbers that its online form needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from softq_torch import losses
from softq_torch.errors import UserError
from softq_torch.learners.online.function import Estimate
from softq_torch.losses.diagnostics import Target


@dataclass(frozen=True)
class Rule:
    """The terms of G(t) = r + γ·[V(s') + c·(G(t+1) − B)], from π = π(a|s) and ρ = π/μ."""

    coefficient: Callable[[float, float], float]  # c, given π and ρ
    state_baseline: bool = False  # B is V + τ·KL, not Q(s, a)
    n: int | None = None  # the horizon; None for a target with traces
    weigh_by_ratios: bool = False  # an n-step error is multiplied by the later steps' ρ
    error_weight: Callable[[float], float] | None = None  # of a later TD error beyond c, given ρ
    refunds_kl: bool = False

    def value(self, estimate: Estimate) -> float:
        return estimate.expected_q() if self.refunds_kl else estimate.value


def _vtrace(lam: float, rho_bar: float = 1.0, c_bar: float = 1.0) -> Rule:
    return Rule(
        lambda pi, rho: lam * min(c_bar, rho),
        state_baseline=True,
        error_weight=lambda rho: min(rho_bar, rho) / min(c_bar, rho) if rho else 1.0,
    )


_RULES: dict[Target, Callable[..., Rule]] = {
    losses.one_step: lambda: Rule(lambda pi, rho: 0.0, n=1),
    losses.n_step: lambda n: Rule(lambda pi, rho: 1.0, state_baseline=True, n=n),
    losses.n_step_is: lambda n: Rule(
        lambda pi, rho: 1.0, state_baseline=True, n=n, weigh_by_ratios=True
    ),
    losses.tree_backup: lambda n: Rule(lambda pi, rho: pi, n=n),
    losses.lambda_return: lambda lam, correction=0.0: Rule(
        lambda pi, rho: lam * min(1.0, rho) ** correction, state_baseline=True
    ),
    losses.soft_q_lambda: lambda lam: Rule(lambda pi, rho: lam * pi),
    losses.retrace: lambda lam: Rule(lambda pi, rho: lam * min(1.0, rho)),
    losses.per_decision: lambda lam: Rule(lambda pi, rho: lam * rho),
    losses.q_sigma: lambda lam, sigma: Rule(lambda pi, rho: lam * (sigma * rho + (1 - sigma) * pi)),
    losses.vtrace: _vtrace,
}


def rule_for(target: Target, true_online: bool = False, printed: bool = False) -> Rule:
    """Return a bound target's rule, unless it has no meaning online or with these options."""
    bound = partial(target)
    name = getattr(bound.func, "__name__", bound.func)
    if bound.func not in _RULES:
        raise UserError(
            f"target={name} is a function of whole sequences, and learner=online keeps none. "
            f"Use learner=replay, or one of: {', '.join(known.__name__ for known in _RULES)}."
        )
    rule = _RULES[bound.func](**bound.keywords)
    if printed and bound.func is not losses.lambda_return:
        raise UserError(
            f"learner.printed_rule=true is the paper's form of target=lambda_return, and "
            f"target={name} has no second form. Drop it, or use target=lambda_return."
        )
    if true_online and printed:
        raise UserError(
            "learner.true_online=true follows a forward view, and learner.printed_rule=true "
            "follows none. Drop one of them."
        )
    if true_online and rule.n is not None:
        raise UserError(
            f"learner.true_online=true is a kind of trace, and target={name} uses no traces. "
            "Drop it, or use a target with a λ, such as soft_q_lambda."
        )
    return rule
