"""Scoring the policies of a run that has no env, on episodes that it does not learn from."""

from functools import cached_property
from typing import Any

import numpy as np

from softq_torch.core.policy import SoftQ
from softq_torch.evaluation.action_tally import ActionTally
from softq_torch.evaluation.log_comparison import LoggedSide
from softq_torch.policies.estimating import Log, choices_of, estimate_of, estimate_on, sample_of
from softq_torch.replay.dataset import Dataset


class OffPolicyEvaluator:
    """Half of the held-out episodes choose the best policy, so the others do not flatter it."""

    def __init__(
        self,
        data: Dataset,
        is_held_out: np.ndarray,
        greedy: bool,
        baseline: LoggedSide | None = None,
    ) -> None:
        self._greedy, self._baseline, self._is_held_out = greedy, baseline, is_held_out
        self._data, kept = sample_of(data, is_held_out)
        self._held_out = is_held_out[kept]
        self._choosing = self._held_out & (self._held_out.cumsum() % 2 == 0)

    def interim(self, policy: SoftQ) -> dict[str, Any]:
        used = self._choosing | ~self._held_out
        return estimate_of(policy, self._data.episodes(used), self._choosing[used], self._greedy)

    def of_the_best(self, policy: SoftQ) -> dict[str, Any]:
        return estimate_of(policy, self._data, self._held_out & ~self._choosing, self._greedy)

    def of_the_last(self, policy: SoftQ) -> dict[str, Any]:
        """Nothing chose it, so every held-out episode counts."""
        return estimate_of(policy, self._data, self._held_out, self._greedy)

    def more_scalars(self, policy: SoftQ) -> dict[str, float]:
        """Return the actions that it would take on those episodes, and the baseline's line."""
        data, tally = self._data.episodes(self._choosing), ActionTally(policy.actions)
        chosen, _ = choices_of(
            policy, Log(data, (policy.observations, policy.actions)), self._greedy
        )
        tally.add(chosen[data.steps["valid"]])
        return tally.scalars() | self._baseline_line

    @cached_property
    def _baseline_line(self) -> dict[str, float]:
        if (side := self._baseline) is None:
            return {}
        data, _ = sample_of(side.log.data, self._is_held_out)
        used = self._choosing | ~self._held_out
        log = side.log._replace(data=data.episodes(used))
        found = estimate_on(side.subject, log, self._choosing[used], side.greedy)
        return {"estimate/baseline_mean": found["mean"]}
