"""Policies of one run on the same episodes, so that the run can choose among them."""

import math
from typing import NamedTuple

import numpy as np

from softq_torch.core.policy import SoftQ
from softq_torch.envs.stop import StopRequest
from softq_torch.evaluation.evaluator import Evaluator
from softq_torch.evaluation.rollouts import Episode

_SHARE, _MOST_SHARE = 0.03, 0.12  # of the run's steps, for each policy
_FEWEST_EPISODES, _MOST_EPISODES = 4, 100


class Lead(NamedTuple):
    mean: float
    error: float


class PairedEpisodes:
    """The ``seed`` chooses the episodes. They count for no budget, and for no score of the run."""

    def __init__(
        self, evaluator: Evaluator, seed: int, total_steps: int, stop: StopRequest | None = None
    ) -> None:
        self._evaluator, self._seed, self._stop = evaluator, seed, stop
        self._total_steps, self._count = total_steps, 1

    def play_first(self, policy: SoftQ, wanted: int = _FEWEST_EPISODES) -> list[Episode] | None:
        """Also settle the number of episodes. Return None if the run can afford too few."""
        if not (played := self.play(policy)):
            return None
        in_a_run = self._total_steps / played[0].length
        is_endless, most = self._evaluator.is_endless, int(_MOST_SHARE * in_a_run)
        if most < (1 if is_endless else _FEWEST_EPISODES):
            return None
        fewest = 1 if is_endless else min(wanted, most)
        self._count = min(max(int(_SHARE * in_a_run), fewest), _MOST_EPISODES)
        return self.play(policy) if self._count > 1 else played

    def play(self, policy: SoftQ) -> list[Episode] | None:
        """Return None if told to stop."""
        evaluator = self._evaluator
        with evaluator.aside():
            evaluator.start_afresh()
            score = evaluator(policy, self._seed, self._stop, self._count)
        return evaluator.episodes if score else None

    def lead(self, ours: list[Episode], theirs: list[Episode]) -> Lead:
        """In a task with no end, each part of an episode counts as one."""
        is_endless = self._evaluator.is_endless
        one, other = (
            np.ravel([own.batches if is_endless else own.total for own in side])
            for side in (ours, theirs)
        )
        leads = one - other
        error = leads.std(ddof=1) / len(leads) ** 0.5 if len(leads) > 1 else math.inf
        return Lead(float(leads.mean()), float(error))
