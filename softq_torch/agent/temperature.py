"""A temperature that follows a target KL."""

import math
from typing import Any

import torch
from torch import Tensor

from softq_torch.losses.soft import soft_maximum

# The change of log τ for each unit by which the KL's share misses its target.
_RATE = 0.15


class AutoTemperature:
    """Steers τ until the policy's KL from the prior is ``target_kl`` times the greedy policy's.

    τ stays between ``low`` and ``high`` times a typical reward. Without the upper bound, a task
    with large gaps between actions would pay more in KL than it earns.
    """

    def __init__(self, target_kl: float, low: float, high: float, device: torch.device) -> None:
        self._target = target_kl
        self._bounds = math.log(low), math.log(high)
        self._log_relative = torch.tensor(math.log(high), device=device)

    def tau(self, reward_scale: float) -> Tensor:
        return self._log_relative.exp() * reward_scale

    def adapt(self, q: Tensor, tau: Tensor, log_prior: Tensor | None) -> None:
        greedy_kl = soft_maximum(q, 0.0, log_prior).kl.mean()
        share = soft_maximum(q, tau, log_prior).kl.mean() / greedy_kl.clamp_min(1e-6)
        self._log_relative.add_(share.clamp_max(1) - self._target, alpha=_RATE).clamp_(
            *self._bounds
        )

    def state_dict(self) -> dict[str, Any]:
        return {"log_relative": self._log_relative}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._log_relative.copy_(state["log_relative"])
