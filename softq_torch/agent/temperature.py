"""A temperature that follows a target KL."""

import math

from torch import Tensor

from softq_torch.losses.soft import soft_maximum

# The change of log τ for each unit by which the KL's share misses its target.
_RATE = 0.15


class AutoTemperature:
    """Steers τ until the policy's KL from the prior is ``target_kl`` times the greedy policy's.

    τ stays between ``low`` and ``high`` times a typical reward, and starts at ``high``. That bound
    falls to ``low`` over the run, since the policy that is kept should not plan for its own noise.
    """

    def __init__(self, target_kl: float, low: float, high: float) -> None:
        self._target, self._low, self._high = target_kl, low, high
        self.relative = high  # τ as a multiple of the typical reward

    def adapt(self, q: Tensor, tau: Tensor, log_prior: Tensor | None, progress: float) -> None:
        greedy, soft = (soft_maximum(q, t, log_prior).kl.mean().item() for t in (0.0, tau))
        miss = min(soft / max(greedy, 1e-6), 1) - self._target
        high = self._high + (self._low - self._high) * progress
        self.relative = min(max(self.relative * math.exp(_RATE * miss), self._low), high)
