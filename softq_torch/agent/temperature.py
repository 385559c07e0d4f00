"""A temperature that follows a target KL."""

import math
from typing import Any

import torch
from torch import Tensor

from softq_torch.losses.soft import SoftMaximum, soft_maximum
from softq_torch.losses.steps import Steps, over_dimensions

# The change of log τ for each unit by which the KL's share misses its target.
_RATE = 0.15
_RETREAT = 0.5  # the miss that the guard's objection counts as
_FADING = 0.99


class AutoTemperature:
    """Steers τ until the policy's KL from the prior is ``target_kl`` times the greedy policy's.

    τ stays between ``low`` and ``high`` times a typical reward. Without the upper bound, a task
    with large gaps between actions would pay more in KL than it earns.
    """

    def __init__(
        self,
        target_kl: float,
        low: float,
        high: float,
        device: torch.device,
        guard: "EndingGuard | None" = None,
    ) -> None:
        self._target, self._guard = target_kl, guard
        self._bounds = math.log(low), math.log(high)
        self._log_relative = torch.tensor(math.log(high), device=device)

    def tau(self, reward_scale: float) -> Tensor:
        return self._log_relative.exp() * reward_scale

    def adapt(
        self, q: Tensor, tau: Tensor, log_prior: Tensor | None, steps: Steps | None = None
    ) -> None:
        greedy_kl = soft_maximum(q, 0.0, log_prior).kl.mean()
        soft = soft_maximum(q, tau, log_prior)
        miss = (soft.kl.mean() / greedy_kl.clamp_min(1e-6)).clamp_max(1) - self._target
        if self._guard and steps is not None:
            miss = torch.where(self._guard.objects(soft, tau, steps), -_RETREAT, miss)
        self._log_relative.add_(miss, alpha=_RATE).clamp_(*self._bounds)

    def state_dict(self) -> dict[str, Any]:
        endings = {"endings": self._guard.endings} if self._guard else {}
        return {"log_relative": self._log_relative} | endings

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._log_relative.copy_(state["log_relative"])
        if self._guard:
            self._guard.endings.copy_(state["endings"])


class EndingGuard:
    """The KL is paid at every step, so at a high τ an agent may end its episode to be rid of it."""

    def __init__(self, gamma: float, device: torch.device) -> None:
        self._gamma = gamma
        self.endings = torch.zeros(
            2, device=device
        )  # fading sums of their rewards, and their count

    def objects(self, soft: SoftMaximum, tau: Tensor, steps: Steps) -> Tensor:
        """Say whether the KL, over the horizon, outweighs the gap between going on and ending."""
        ends = steps.terminated.float()
        self.endings.mul_(_FADING).add_(torch.stack([(steps.rewards * ends).sum(), ends.sum()]))
        total, count = self.endings.unbind()
        value, kl = (over_dimensions(x, steps).mean() for x in (soft.value.squeeze(-1), soft.kl))
        gap = (value - total / count.clamp_min(1e-30)).abs()
        return (count > 1e-20) & (tau * kl > (1 - self._gamma) * gap)
