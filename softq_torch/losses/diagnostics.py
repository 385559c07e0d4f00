"""How far a target looks ahead, and what it needs, measured on the target itself.

Every target is linear in the rewards, so raising a reward by 1 reveals that reward's weight. A new
target needs no code here.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from softq_torch.losses.soft import Temperature
from softq_torch.losses.targets import Steps

# A target function with its own parameters, such as lam or n, already bound.
Target = Callable[..., Tensor]


def effective_horizon(
    target: Target,
    q: Tensor,
    steps: Steps,
    gamma: float,
    tau: Temperature,
    log_prior: Tensor | None,
) -> Tensor:
    """Return the total weight of the rewards in each target, Σk Π(i ≤ k) γ·c(i), ``[T, B]``."""
    raised = steps._replace(rewards=steps.rewards + 1)
    common = {"gamma": gamma, "tau": tau, "log_prior": log_prior}
    return target(q, raised, **common) - target(q, steps, **common)


def trace_coefficients(
    target: Target, q: Tensor, steps: Steps, tau: Temperature, log_prior: Tensor | None
) -> Tensor:
    """Return c(1 … T−1), the weight of each step's reward in the target before it, ``[T-1, B]``."""

    def windows(values: Tensor, length: int) -> Tensor:
        return values.unfold(0, length, 1).movedim(-1, 0).flatten(1, 2)

    pairs = Steps._make(None if field is None else windows(field, 2) for field in steps)
    raised = pairs._replace(rewards=torch.stack([pairs.rewards[0], pairs.rewards[1] + 1]))
    prior = None if log_prior is None else windows(log_prior.expand_as(q), 3)
    common = {"gamma": 1.0, "tau": tau, "log_prior": prior}
    weights = target(windows(q, 3), raised, **common) - target(windows(q, 3), pairs, **common)
    return weights[0].reshape(-1, q.shape[1])


def needs_behavior(target: Target) -> bool:
    """Return whether the target reads the behaviour's probabilities."""
    try:
        target(torch.zeros(3, 1, 2), _two_steps(), gamma=1.0, tau=1.0)
    except ValueError:
        return True
    return False


def is_on_policy(target: Target) -> bool:
    """Return whether the target is biased under a behaviour other than the Boltzmann policy.

    In a two-step problem whose Q is exact, an unbiased target averages to Q under any behaviour.
    """
    q = torch.tensor([[0.0, 0.0], [1.0, -1.0], [0.0, 0.0]]).unsqueeze(1).expand(3, 2, 2)
    last_value = q[1, 0].exp().mean().log()
    steps = Steps(
        actions=torch.tensor([[0, 0], [0, 1]]),
        rewards=torch.stack([-last_value.expand(2), q[1, 0]]),
        terminated=torch.tensor([[False, False], [True, True]]),
        truncated=torch.zeros(2, 2, dtype=torch.bool),
        behavior_log_prob=torch.full((2, 2), 0.5).log(),
    )
    return bool(target(q, steps, gamma=1.0, tau=1.0)[0].mean().abs() > 1e-5)


def _two_steps() -> Steps:
    never = torch.zeros(2, 1, dtype=torch.bool)
    return Steps(never.long(), never.float(), never, never)
