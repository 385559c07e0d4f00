"""What the latest rewards say of a task's units, and the part of them that no action changes."""

from dataclasses import dataclass

import numpy as np

from softq_torch.learners.scales.inputs import typical_size

_QUANTILE, _MEANS = 0.3, 1.5  # a low quantile of the sizes, and how many of it make a mean size
_BULK = 3.0  # in typical sizes
_ROUNDING = 1e-7


@dataclass
class RewardSample:
    """Robust statistics: neither a rare huge reward nor a few ruined episodes move them."""

    size: float  # of a reward that is not 0
    spread: float  # the mean size of all rewards: less than ``size`` where they are rare
    mean: float  # of the bulk
    deviation: float  # of the bulk
    lowest: float
    highest: float

    @classmethod
    def of(cls, rewards: np.ndarray, centre: bool) -> "RewardSample | None":
        """With ``centre``, sizes are distances from the median. Return None if all are 0."""
        middle = np.sort(rewards)[len(rewards) // 2] if centre and len(rewards) else 0.0
        rewards = rewards.astype(float) - middle
        if not rewards.any():
            return None
        # What is left when two amounts should have cancelled is no reward.
        rewards[np.abs(rewards) < _ROUNDING * typical_size(rewards, 0.9)] = 0
        size = float(typical_size(rewards, _QUANTILE))
        spread = _MEANS * size * np.count_nonzero(rewards) / len(rewards)
        bulk = rewards.clip(-_BULK * _MEANS * size, _BULK * _MEANS * size)
        rest = middle + bulk.mean(), bulk.std(), rewards.min(), rewards.max()
        return cls(size, spread, *map(float, rest))
