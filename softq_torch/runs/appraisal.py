"""Scoring the policies of a run that has no env, on episodes that it does not learn from."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from softq_torch.agent.base import SoftQ
from softq_torch.logs.worth import FEWEST_EPISODES
from softq_torch.policies.estimating import sample_of, worth_of
from softq_torch.replay.dataset import Dataset

_MOST_EPISODES = 2000


def episodes_to_hold_out(count: int, share: float, seed: int) -> list[int]:
    """Return none, unless there are enough both to choose a policy by and to report on."""
    wanted = min(round(share * count), _MOST_EPISODES)
    if not share or count < 5 * FEWEST_EPISODES:
        return []
    return np.random.default_rng(seed).permutation(count)[: max(wanted, FEWEST_EPISODES)].tolist()


class Appraiser:
    """Half of the held-out episodes choose the best policy, so the others do not flatter it."""

    def __init__(self, data: Dataset, held_out: Sequence[int], greedy: bool) -> None:
        is_held_out, self._greedy = np.isin(np.arange(data.episode_count), held_out), greedy
        self._data, kept = sample_of(data, is_held_out)
        self._held_out = is_held_out[kept]
        self._choosing = self._held_out & (self._held_out.cumsum() % 2 == 0)

    def interim(self, policy: SoftQ) -> dict[str, Any]:
        used = self._choosing | ~self._held_out
        return worth_of(policy, self._data.episodes(used), self._choosing[used], self._greedy)

    def of_the_best(self, policy: SoftQ) -> dict[str, Any]:
        return worth_of(policy, self._data, self._held_out & ~self._choosing, self._greedy)

    def of_the_last(self, policy: SoftQ) -> dict[str, Any]:
        """Nothing chose it, so every held-out episode counts."""
        return worth_of(policy, self._data, self._held_out, self._greedy)
