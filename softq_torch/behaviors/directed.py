"""Some envs follow an explorer, which seeks what is still rare, and the others the policy."""

from typing import Any

import numpy as np

from softq_torch.behaviors.persistent import Persistent
from softq_torch.behaviors.visits import Visits
from softq_torch.support.ranges import Fraction

_HOLD_EXPONENT, _LONGEST_HOLD, _SPREAD = 1.9, 100, 4.0
_HANDING_OVER = 0.4  # of the exploring envs


class Directed(Persistent):
    """Chooses the envs that explore: the last ones. The learner supplies the explorer's logits.

    Until there has been a reward, all do. Some of them hand over to the policy at their episode's
    first gain, so that it practises in states that it cannot yet reach.
    """

    visits: Visits

    def __init__(
        self,
        seed: int,
        num_envs: int,
        share_start: Fraction,
        share_end: Fraction,
        epsilon: Fraction,
        action_shape: tuple[int, ...] = (),
    ) -> None:
        holds = _HOLD_EXPONENT, _LONGEST_HOLD, _SPREAD
        super().__init__(
            seed,
            num_envs,
            epsilon,
            epsilon,
            1,
            *holds,
            untried_share=0.5,
            action_shape=action_shape,
        )
        self._share_start, self._share_end = share_start, share_end
        self._places = np.arange(num_envs)[::-1]
        self._rewarded = False
        self.exploring = np.ones(num_envs, bool)
        self.never_handing_over = num_envs  # how many, from the last

    def select(
        self, logits: np.ndarray, final: np.ndarray, progress: float
    ) -> tuple[np.ndarray, np.ndarray]:
        # The other half are left to meet the policy's loops, since that is how it unlearns them.
        self._prefers_untried = (self._places % 2 == 0) & ~self.exploring
        chosen = super().select(logits, final, progress)
        if self._rewarded:
            share = self._share_start + (self._share_end - self._share_start) * min(progress, 1)
            count = share * len(final)
            self.never_handing_over = max(int(np.ceil(count * (1 - _HANDING_OVER))), 1)
            # By chance, so that a share of less than one env means something.
            starts = self._places + self._rng.random() < count
            self.exploring = np.where(final, starts, self.exploring)
        return chosen

    def observe(self, rewards: np.ndarray, ended: np.ndarray, valid: np.ndarray) -> None:
        super().observe(rewards, ended, valid)
        self._rewarded = self._rewarded or bool(rewards.any())
        self.exploring &= (rewards <= 0) | (self._places < self.never_handing_over)

    def state_dict(self) -> dict[str, Any]:
        own = [self._rewarded, self.exploring.tolist(), self.never_handing_over]
        return super().state_dict() | {"directed": own}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._rewarded, exploring, self.never_handing_over = state["directed"]
        self.exploring = np.array(exploring)
