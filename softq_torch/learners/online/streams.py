"""How one env's steps become updates by a target's online rule: by a trace, or after n steps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import isfinite
from typing import Any, Literal, NamedTuple

from softq_torch import losses
from softq_torch.errors import DivergedError, UserError
from softq_torch.learners.online.function import Estimate, QFunction, State
from softq_torch.losses.diagnostics import Target

# A step's estimate, action, TD error, trace coefficient and effective horizon.
Report = tuple[Estimate, int, float, float, float]


@dataclass(frozen=True)
class Rule:
    """The terms of G(t) = r + γ·[V(s') + c·(G(t+1) − B)], from π = π(a|s) and ρ = π/μ."""

    coefficient: Callable[[float, float], float]  # c, given π and ρ
    state_baseline: bool = False  # B is V + τ·KL, not Q(s, a)
    n: int | None = None  # the horizon; None for a target with traces
    weigh_by_ratios: bool = False  # an n-step error is multiplied by the later steps' ρ
    error_weight: Callable[[float], float] | None = None  # of a later TD error beyond c, given ρ
    state_value: Literal["soft", "expected"] = "soft"

    def value(self, estimate: Estimate) -> float:
        return estimate.value if self.state_value == "soft" else estimate.expected_q()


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


class TraceStream:
    """The backward view: earlier pairs get r + γ·V(s') − B, and this one r + γ·V(s') − Q(s, a).

    With ``true_online``, c and B come from the weights that the previous step bootstrapped from.
    With ``printed``, this step's pair gets the earlier pairs' error too, as the paper prints it.
    """

    def __init__(
        self,
        function: QFunction,
        rule: Rule,
        gamma: float,
        true_online: bool = False,
        printed: bool = False,
    ) -> None:
        self._function, self._rule, self._gamma = function, rule, gamma
        self._true_online, self._printed = true_online, printed
        self._trace = function.new_trace()
        self._bootstrapped: Estimate | None = None
        self._horizon = 0.0

    def step(
        self, state: State, action: int, mu: float, reward: float, after: State, terminated: bool
    ) -> Report:
        rule = self._rule
        here, ahead = self._function.evaluate((state, after))
        one_step = reward if terminated else reward + self._gamma * rule.value(ahead)
        seen = self._bootstrapped or here
        pi = seen.policy(action)
        c = rule.coefficient(pi, pi / mu)
        carried = one_step - (seen.expected_q() if rule.state_baseline else seen.q[action])
        if rule.error_weight:
            carried *= rule.error_weight(pi / mu)
        error = carried if self._printed else one_step - here.q[action]
        if not isfinite(error + carried):
            raise DivergedError
        self._function.learn_traced(here, action, error, self._trace, self._gamma * c, carried)
        if self._true_online:
            self._bootstrapped = ahead
        self._horizon = 1 + self._gamma * c * self._horizon
        return here, action, error, c, self._horizon

    def end_episode(self) -> None:
        self._trace, self._bootstrapped, self._horizon = self._function.new_trace(), None, 0.0

    def state_dict(self) -> dict[str, Any]:
        seen = self._bootstrapped
        return {
            "trace": self._trace,
            "bootstrapped": seen and [seen.q, seen.prior, seen.tau],
            "horizon": self._horizon,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.end_episode()
        if isinstance(self._trace, dict):
            self._trace.update(state["trace"])
        else:
            self._trace.copy_(state["trace"])
        self._bootstrapped = state["bootstrapped"] and Estimate(*state["bootstrapped"])
        self._horizon = state["horizon"]


class _Waiting(NamedTuple):
    """A step whose return is not yet complete, with the values of the time when it was taken."""

    state: State
    action: int
    reward: float
    one_step: float  # r + γ·V(s')
    value: float
    baseline: float
    coefficient: float
    ratio: float  # the weight that it puts on earlier steps' errors


class NStepStream:
    """Updates a pair once its n steps are in, and at an episode's end all that still wait."""

    def __init__(self, function: QFunction, rule: Rule, gamma: float) -> None:
        self._function, self._rule, self._gamma = function, rule, gamma
        self._waiting: list[_Waiting] = []

    def step(
        self, state: State, action: int, mu: float, reward: float, after: State, terminated: bool
    ) -> Report:
        rule = self._rule
        here, ahead = self._function.evaluate((state, after))
        one_step = reward if terminated else reward + self._gamma * rule.value(ahead)
        pi = here.policy(action)
        baseline = here.expected_q() if rule.state_baseline else here.q[action]
        c, ratio = rule.coefficient(pi, pi / mu), pi / mu if rule.weigh_by_ratios else 1.0
        self._waiting.append(
            _Waiting(state, action, reward, one_step, rule.value(here), baseline, c, ratio)
        )
        horizon = 1.0
        for step in self._waiting[1:]:
            horizon = 1 + self._gamma * step.coefficient * step.ratio * horizon
        if len(self._waiting) == rule.n:
            self._update_oldest(here if rule.n == 1 else None)
        return here, action, one_step - here.q[action], c * ratio, horizon

    def end_episode(self) -> None:
        while self._waiting:
            self._update_oldest()

    def state_dict(self) -> dict[str, Any]:
        return {"waiting": self._waiting}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._waiting = [_Waiting(*step) for step in state["waiting"]]

    def _update_oldest(self, at: Estimate | None = None) -> None:
        steps = self._waiting
        target, weight = steps[-1].one_step, 1.0
        for index in range(len(steps) - 1, 0, -1):
            later = steps[index]
            ahead = later.value + later.coefficient * (target - later.baseline)
            target, weight = steps[index - 1].reward + self._gamma * ahead, weight * later.ratio
        oldest = steps.pop(0)
        at = at or self._function.evaluate((oldest.state,))[0]
        error = weight * (target - at.q[oldest.action])
        if not isfinite(error):
            raise DivergedError
        self._function.learn(at, oldest.action, error)
