"""Temperatures that follow a target KL, or a log's evidence."""

import math

from torch import Tensor

from softq_torch.losses.soft import soft_maximum

# The change of log τ for each unit by which the KL's share misses its target.
_RATE = 0.15
_INHERITED, _EASING = 6.0, 0.95
_STEPS_FOR_ONE_ERROR = 256  # in a log of this size, τ is the typical TD error


class AutoTemperature:
    """Steers τ until the policy's KL from the prior is ``target_kl`` times the greedy policy's.

    τ stays between ``low`` and ``high`` times a typical reward, and starts at ``high``. That bound
    falls to ``low`` over the run, since the policy that is kept should not plan for its own noise.
    """

    def __init__(self, target_kl: float, low: float, high: float) -> None:
        self._target, self._low, self._high = target_kl, low, high
        self.relative = high  # τ as a multiple of the typical reward

    def inherit(self, relative: float) -> None:
        """Start above an earlier run's τ. At a lower one, the policy would trust that Q more."""
        self.relative = max(self.relative, _INHERITED * relative)

    def adapt(
        self, q: Tensor, tau: Tensor, log_prior: Tensor | None, error: float, progress: float
    ) -> None:
        """``error`` is the typical TD error, as a multiple of the typical reward."""
        both = (tau * tau.new_tensor([0, 1])).view(2, *(1,) * q.dim())
        greedy, soft = soft_maximum(q, both, log_prior).kl.view(2, -1).mean(1).tolist()
        miss = min(soft / max(greedy, 1e-6), 1) - self._target
        high = self._high + (self._low - self._high) * progress
        if self.relative > self._high:  # it was inherited
            high = _EASING * self.relative
        self.relative = min(max(self.relative * math.exp(_RATE * miss), self._low), high)


class EvidenceTemperature(AutoTemperature):
    """With a log alone, τ follows Q's own error, which more steps make smaller.

    An action then wins over the logger's only by a gain that is large beside that error, and the
    rarer the action was, the larger.
    """

    def __init__(self, steps: int, low: float, high: float) -> None:
        super().__init__(0.0, low, high)
        # Less than a mean's error would fall, since a longer log also has more states to learn.
        self._errors = (_STEPS_FOR_ONE_ERROR / steps) ** 0.25

    def adapt(
        self, q: Tensor, tau: Tensor, log_prior: Tensor | None, error: float, progress: float
    ) -> None:
        wanted = min(max(self._errors * error, self._low), self._high)
        self.relative *= (wanted / self.relative) ** _RATE
