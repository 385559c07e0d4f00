"""What may be added to an update's loss: a function, a module with weights, or a value head."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from softq_torch.core.actions import ActionFactors
from softq_torch.core.costs import ExpectedReturn
from softq_torch.core.update import Fit, Objective
from softq_torch.core.value import Agent
from softq_torch.errors import UserError
from softq_torch.losses.soft import soft_maximum
from softq_torch.losses.targets import taken, td_errors
from softq_torch.spaces.observations import COSTS
from softq_torch.support.components import as_spec, bound_function, construct, locate

# At such a temperature the soft value is the prior's mean, so the targets evaluate that policy.
_EVALUATING_TAU = 1e6
_SLOWEST_FADING, _LONGEST_HORIZON = 0.001, 100


class LossTerm(nn.Module):
    """``forward`` takes a batch's fit, and returns a scalar that is added to the loss.

    Its weights are trained and saved with the run. Beside its config keys, its constructor may ask
    for ``make_network``, ``num_actions``, ``action_rows`` and ``objective``.
    """

    def metrics(self, fit: Fit) -> dict[str, float]:
        """Return scalars for TensorBoard, by tag."""
        return {}


class _PolicyEvaluation(LossTerm):
    """Trains a head on the policy's expected return of ``rewards``, by the run's target."""

    head: ExpectedReturn

    def __init__(self, objective: Objective, gamma: float) -> None:
        super().__init__()
        self._target, self._gamma = objective.target, gamma
        self.mean_square = nn.Buffer(torch.zeros(()))  # of the rewards
        self.count = nn.Buffer(torch.zeros(()))

    def rewards(self, fit: Fit) -> Tensor:
        """Return the rewards to learn the return of, ``[T, B]``."""
        return fit.rewards

    def q_values(self, fit: Fit) -> Tensor:
        """Return its Q in the shape of ``fit.q``, and in the units of its rewards."""
        return self._in_units(fit, _log_policy(fit)) * self.head.unit

    def forward(self, fit: Fit) -> Tensor:
        rewards = self.rewards(fit).detach().masked_fill(~fit.valid, 0)
        fading = (1 / self.count.add_(1)).clamp_min(_SLOWEST_FADING)
        self.mean_square.lerp_(rewards.square().mean(), fading)
        horizon = 1 / max(1 - self._gamma, 1 / _LONGEST_HORIZON)
        self.head.unit.copy_(unit := (self.mean_square * horizon).sqrt().clamp_min(1e-15))
        log_policy, steps = _log_policy(fit), fit.steps._replace(rewards=rewards / unit)
        q = self._in_units(fit, log_policy)
        targets = self._target(
            q, steps, gamma=self._gamma, tau=_EVALUATING_TAU, log_prior=log_policy
        )
        return (td_errors(q, steps, targets, fit.valid).square() * fit.weights).mean()

    def _in_units(self, fit: Fit, log_policy: Tensor) -> Tensor:
        return self.head(fit.estimates.features, fit.observations, log_policy.exp())


class ValueHead(_PolicyEvaluation):
    """Learns the policy's expected return of other rewards, or under another ``gamma``.

    It has a network of its own and the run's target, so the agent learns as it would without it.
    """

    def __init__(
        self,
        make_network: Callable[[int], nn.Module],
        action_rows: ActionFactors,
        objective: Objective,
        gamma: float | None = None,
    ) -> None:
        super().__init__(objective, objective.gamma if gamma is None else gamma)
        if not 0 <= self._gamma <= 1:
            raise UserError(f"learner.loss_terms: gamma={gamma} must be from 0 to 1.")
        self.head = ExpectedReturn(make_network, action_rows)

    def metrics(self, fit: Fit) -> dict[str, float]:
        q = taken(self.q_values(fit), fit.steps)[fit.valid]
        return {f"heads/{type(self).__name__}_{self._gamma:g}": q.mean().item()} if len(q) else {}


class _CostEvaluation(_PolicyEvaluation):
    def __init__(self, head: ExpectedReturn, place: int, objective: Objective) -> None:
        super().__init__(objective, objective.gamma)
        # Not as a submodule: its weights are the agent's, which trains and ships them.
        vars(self)["head"], self._place = head, place

    def rewards(self, fit: Fit) -> Tensor:
        return fit.observations[COSTS][:, self._place].view(len(fit.q), -1)[1:]


def cost_terms(agent: Agent, objective: Objective) -> list[LossTerm]:
    heads = enumerate(agent.costs.heads if agent.costs else ())
    return [_CostEvaluation(head, place, objective).to(agent.device) for place, head in heads]


def _log_policy(fit: Fit) -> Tensor:
    return soft_maximum(fit.q.detach(), fit.tau, fit.log_prior).log_policy.detach()


def loss_term(given: str | Mapping[str, Any], agent: Agent, objective: Objective) -> LossTerm:
    key, spec = "learner.loss_terms", as_spec(given)
    component = locate(str(spec.get("_target_", "")), key)
    if not (isinstance(component, type) and issubclass(component, nn.Module)):
        term = LossTerm()
        term.forward = bound_function(spec, key, "fit")
        return term
    offers = {"make_network": agent.make_network, "num_actions": agent.num_actions}
    term = construct(spec, LossTerm, key, **offers, action_rows=agent.factors, objective=objective)
    return term.to(agent.device)
