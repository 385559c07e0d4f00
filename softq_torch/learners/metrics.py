"""What the dashboard shows of a batch. Computed only when it is logged."""

import torch

from softq_torch.learners.base import Parts
from softq_torch.learners.objective import Fit
from softq_torch.losses import Steps
from softq_torch.losses.diagnostics import effective_horizon, trace_coefficients
from softq_torch.losses.loss import td_errors
from softq_torch.losses.soft import soft_maximum
from softq_torch.losses.steps import over_dimensions, taken


def batch_metrics(parts: Parts, fit: Fit) -> dict[str, float]:
    """Return means over the batch's real steps, in the env's reward units."""
    # The diagnostics are differences of targets, which needs more digits than float32 has.
    q, targets, valid = fit.q.cpu().double(), fit.targets.cpu().double(), fit.valid.cpu()
    log_prior = None if fit.log_prior is None else fit.log_prior.cpu()
    steps = Steps._make(None if field is None else field.cpu() for field in fit.steps)
    steps = steps._replace(rewards=steps.rewards.double())
    tau = parts.agent.tau.item()

    soft = soft_maximum(q, tau, log_prior)
    errors = td_errors(q, steps, targets, valid)[valid]
    horizon = effective_horizon(parts.target, q, steps, parts.gamma, tau, log_prior)
    entropy = torch.special.entr(soft.log_policy.exp()).sum(-1)
    scale = parts.agent.output_map
    constant = (
        torch.zeros(())
        if fit.durations is None
        else (scale.reward_constant * scale.duration * fit.durations[:-1]).cpu()
    )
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
        coefficients = trace_coefficients(parts.target, q, steps, tau, log_prior)
        goes_on = valid & ~(steps.terminated | steps.truncated)
        samples["traces/mean_coefficient"] = coefficients[goes_on[:-1]]
    means = {name: values.mean().item() for name, values in samples.items() if len(values)}
    return means | {"policy/tau": tau}
