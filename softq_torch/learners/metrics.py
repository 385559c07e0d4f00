"""What the dashboard shows of an update, or of the latest online steps."""

from collections.abc import Sequence
from typing import cast

import torch

from softq_torch.core.terms import LossTerm
from softq_torch.core.update import Update
from softq_torch.learners.online.streams import Report
from softq_torch.losses import Steps
from softq_torch.losses.diagnostics import effective_horizon, trace_coefficients
from softq_torch.losses.soft import soft_maximum
from softq_torch.losses.targets import over_dimensions, taken, td_errors


@torch.inference_mode()
def update_metrics(update: Update) -> dict[str, float]:
    """Return means over the latest batch's real steps, in the env's reward units."""
    if update.latest is None:
        return {}
    (batch, gradient_norm), agent, objective = update.latest, update.agent, update.objective
    fit = update.fit(batch, 1.0)
    # The diagnostics are differences of targets, which needs more digits than float32 has.
    q, targets, valid = fit.q.cpu().double(), fit.targets.cpu().double(), fit.valid.cpu()
    log_prior = None if fit.log_prior is None else fit.log_prior.cpu()
    steps = Steps._make(None if field is None else field.cpu() for field in fit.steps)
    steps = steps._replace(rewards=steps.rewards.double())
    tau = agent.tau.item()

    soft = soft_maximum(q, tau, log_prior)
    errors = td_errors(q, steps, targets, valid)[valid]
    horizon = effective_horizon(objective.target, q, steps, objective.gamma, tau, log_prior)
    entropy = torch.special.entr(soft.log_policy.exp()).sum(-1)
    rest = agent.scale.left_out(fit.estimates.values)
    constant = 0.0 if rest is None else rest.view(len(q), -1)[:-1].cpu()
    samples = {
        "loss/loss": errors.square(),
        "loss/td_error": errors.abs(),
        "values/mean_q": (taken(q, steps) + constant)[valid],
        "values/mean_v": (over_dimensions(soft.value[..., 0], steps)[:-1] + constant)[valid],
        "policy/entropy": over_dimensions(entropy, steps)[:-1][valid],
        "policy/kl_to_prior": over_dimensions(soft.kl, steps)[:-1][valid],
        "traces/effective_horizon": horizon[0][valid[0]],
    }
    if len(valid) > 1:
        coefficients = trace_coefficients(objective.target, q, steps, tau, log_prior)
        goes_on = valid & ~(steps.terminated | steps.truncated)
        samples["traces/mean_coefficient"] = coefficients[goes_on[:-1]]
    means = {name: values.mean().item() for name, values in samples.items() if len(values)}
    for term in update.terms:
        means |= cast(LossTerm, term).metrics(fit)
    return means | {
        "policy/tau": tau,
        "loss/gradient_norm": gradient_norm.item(),
        "loss/learning_rate": update.lr,
        "values/scale": agent.scale.sizes.value,
    }


def step_metrics(reports: Sequence[Report], tau: float) -> dict[str, float]:
    """Return means in the env's reward units."""
    estimates = [report[0] for report in reports]
    q = torch.tensor([estimate.q for estimate in estimates], dtype=torch.float64)
    prior = torch.tensor([estimate.prior for estimate in estimates], dtype=torch.float64)
    numbers = torch.tensor([report[1:] for report in reports], dtype=torch.float64)
    actions, errors, coefficients, horizons = numbers.T
    soft = soft_maximum(q, tau, prior.log())
    samples = {
        "loss/loss": errors.square(),
        "loss/td_error": errors.abs(),
        "values/mean_q": q.gather(1, actions.long()[:, None]),
        "values/mean_v": soft.value,
        "policy/entropy": torch.special.entr(soft.log_policy.exp()).sum(-1),
        "policy/kl_to_prior": soft.kl,
        "traces/mean_coefficient": coefficients,
        "traces/effective_horizon": horizons,
    }
    return {name: values.mean().item() for name, values in samples.items()} | {"policy/tau": tau}
