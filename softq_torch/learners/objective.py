"""What an update minimises: the squared error against the target, and any further terms."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from softq_torch.agent.agent import Agent
from softq_torch.errors import UserError
from softq_torch.learners.base import Parts
from softq_torch.losses.loss import td_errors
from softq_torch.losses.soft import soft_maximum
from softq_torch.losses.steps import Steps, at_actions, over_dimensions
from softq_torch.replay.buffer import Batch
from softq_torch.support.components import locate


class Fit(NamedTuple):
    """The agent's answers for a batch of ``B`` sequences of ``T`` steps. A loss term gets this."""

    observations: Mapping[str, Tensor]  # [(T+1)·B, ...], time first
    steps: Steps  # [T, B]
    valid: Tensor  # [T, B], False at the steps between two episodes
    q: Tensor  # [T+1, B, A], with its gradient
    log_prior: Tensor | None
    tau: Tensor
    targets: Tensor  # [T, B]
    unit: Tensor | float  # the typical size of a value
    errors: Tensor  # [T, B], in units, and 0 where not valid
    durations: Tensor | None  # [T+1, B], while a constant is taken from the rewards


class Objective:
    def __init__(
        self,
        parts: Parts,
        target_agent: Agent | None,
        is_centred: Callable[[], bool],
        terms: Sequence[str | Mapping[str, Any]],
    ) -> None:
        self._terms = [_term(spec) for spec in terms]
        self._parts, self._target_agent, self._is_centred = parts, target_agent, is_centred

    def fit(self, batch: Batch, unit: Tensor | float) -> Fit:
        parts, agent = self._parts, self._parts.agent
        given, steps = agent.rows.along(batch.observations, batch.steps)
        length = len(batch.valid) + 1
        shape = length, -1, *agent.rows.shape
        observations = agent.recall(given, length)
        q, log_prior, _, slopes, durations, kl = agent.estimate(observations, parts.bfloat16)
        q = q.reshape(shape)
        bootstrap = q.detach()
        if log_prior is not None and log_prior.dim() == q.dim() - 1:
            log_prior = log_prior.reshape(shape)
        if self._target_agent is not None:
            recalled = self._target_agent.recall(given, length)
            bootstrap = self._target_agent.estimate(recalled, parts.bfloat16).q.reshape(shape)
            kl = None
        rewards = steps.rewards
        if durations is not None and self._is_centred():
            rewards, durations = (
                rewards - agent.output_map.reward_constant,
                durations.view(length, -1),
            )
        else:
            durations = None
        if parts.refunds_kl:  # the next state's soft value charges it
            kl = soft_maximum(bootstrap, agent.tau, log_prior).kl if kl is None else kl
            kl = over_dimensions(kl.view(q.shape[:-1]), steps)[1:]
            rewards = torch.addcmul(
                rewards, kl.masked_fill(steps.terminated, 0), agent.tau, value=parts.gamma
            )
        steps = steps._replace(rewards=rewards)
        targets = parts.target(
            bootstrap, steps, gamma=parts.gamma, tau=agent.tau, log_prior=log_prior
        )
        # An error counts as much as the change of the output that would mend it. As that depends
        # on the state and the action alone, Q* stays the fixed point.
        units = unit
        if slopes is not None:
            slopes = at_actions(slopes.reshape(shape), steps.actions)
            units = unit * (slopes.amax(-1) if agent.actions.index_shape else slopes)
        errors = td_errors(q, steps, targets, batch.valid) / units
        return Fit(
            observations,
            steps,
            batch.valid,
            q,
            log_prior,
            agent.tau,
            targets,
            unit,
            errors,
            durations,
        )

    def loss(self, fit: Fit, weights: Tensor | float = 1.0) -> Tensor:
        """``weights`` are the sequences', ``[B]``."""
        losses = fit.errors.square()
        if fit.durations is not None:
            scale = self._parts.agent.output_map
            ahead = fit.durations[1:].detach().masked_fill(fit.steps.terminated, 0)
            wanted = 1 / scale.duration + self._parts.gamma * ahead
            worth = (scale.reward_constant * scale.duration / fit.unit).abs().clamp_max(1)
            losses = losses + ((wanted - fit.durations[:-1]) * worth).square() * fit.valid
        loss = (losses * weights).mean()
        if (
            of_prior := self._parts.agent.prior.loss(fit.log_prior, fit.steps.actions, fit.valid)
        ) is not None:
            loss = loss + of_prior
        return sum((term(fit) for term in self._terms), loss)


def _term(spec: str | Mapping[str, Any]) -> Callable[[Fit], Tensor]:
    arguments = {"_target_": spec} if isinstance(spec, str) else dict(spec)
    path = str(arguments.pop("_target_", ""))
    function = locate(path, "learner.loss_terms")
    try:
        inspect.signature(function).bind(None, **arguments)
    except TypeError as error:
        raise UserError(
            f"learner.loss_terms: {path} must be a function of the fit and of the keys given "
            f"beside its _target_: {error}."
        ) from None
    return partial(function, **arguments)
