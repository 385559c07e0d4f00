"""Measuring a policy's costs while it learns: by playing it, or from a log."""

import difflib
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from softq_torch.core.policy import SoftQ
from softq_torch.errors import UserError
from softq_torch.evaluation.evaluator import Evaluator
from softq_torch.learners.base import Gauge, Reading
from softq_torch.policies.estimating import Log, choices_of, cost_estimates, sample_of
from softq_torch.replay.dataset import Dataset
from softq_torch.spaces.observations import COSTS
from softq_torch.support.global_streams import derive_seed

_SHARE, _FINAL_SHARE = 0.01, 0.025  # of the run's steps, for each look
_FEWEST_EPISODES, _BATCHES = 2, 10


class PlayingGauge(Gauge):
    """Each look plays other episodes."""

    STORED = "_length _seen"
    looks, final_looks = 25, 16

    def __init__(self, evaluator: Evaluator, seed: int, total_steps: int) -> None:
        self._evaluator, self._seed, self._total_steps = evaluator, seed, total_steps
        self._names, self._length = list(evaluator.recipe.limits), 0.0  # that of an episode
        self._seen: list[str] = []  # in info

    def __call__(self, policy: SoftQ, look: int, is_final: bool = False) -> Reading:
        evaluator, seed = self._evaluator, derive_seed(self._seed, "limits", look)
        steps = self._total_steps * (_FINAL_SHARE if is_final else _SHARE)
        with evaluator.aside():
            if self._length and evaluator.is_endless:
                each = np.concatenate(list(self._first_steps(policy, seed, steps)))
                parts = np.array_split(each, min(_BATCHES, len(each)))
                costs = np.array([part.mean(0, float) for part in parts])
            else:
                costs = self._episodes(policy, seed, steps)
        return Reading(costs.mean(0), costs.std(0, ddof=1) / len(costs) ** 0.5)

    def require_costs(self, was_paid: np.ndarray, is_final: bool) -> None:
        """A rare cost may come late, so only a likely misspelling is an error before the end."""
        others = [name for name in self._seen if name not in self._names]
        for name, has_come in zip(self._names, was_paid, strict=True):
            if has_come or name in self._seen:
                continue
            said = (
                f"constraints.{name}: no step has had info[{name!r}]. The numbers in info are: "
                f"{', '.join(self._seen) or 'none':.300}."
            )
            if is_final or difflib.get_close_matches(name, others, cutoff=0.8):
                raise UserError(f"{said} Name one of them. If a cost is rare, give it as 0 too.")
            self._warn(name, f"{said} If it has not come by the end, the run fails.")

    def _warn(self, name: str, text: str) -> None:
        notices = self._evaluator.recipe.shared.notices
        if not any(own.startswith(f"constraints.{name}: no step") for own in notices):
            self._evaluator.recipe.shared.notify(text)

    def _episodes(self, policy: SoftQ, seed: int, steps: float) -> np.ndarray:
        count = max(int(steps / (self._length or steps)), _FEWEST_EPISODES)
        self._evaluator(policy, seed, episodes=count)
        played = self._evaluator.episodes
        self._length = float(np.mean([episode.length for episode in played]))
        self._seen = sorted({*self._seen, *(name for episode in played for name in episode.info)})
        costs = np.array([[own.info.get(name, 0.0) for name in self._names] for own in played])
        return costs / self._length if self._evaluator.is_endless else costs

    def _first_steps(self, policy: SoftQ, seed: int, steps: float) -> Iterator[np.ndarray]:
        count = 0
        with closing(self._evaluator.playing(policy, seed, True, _FEWEST_EPISODES)) as played:
            for step in played:
                yield step.next_observations[COSTS][step.valid]
                if (count := count + step.valid.sum()) >= max(steps, _BATCHES):
                    return


class LogGauge(Gauge):
    """By off-policy evaluation on the episodes that are not held out. It is dear, so it is rare."""

    looks, final_looks = 10, 8

    def __init__(self, data: Dataset, held_out: np.ndarray, greedy: bool) -> None:
        data, self._greedy = data.episodes(~held_out), greedy
        self._data, _ = sample_of(data, np.ones(data.episode_count, bool))

    def __call__(self, policy: SoftQ, look: int, is_final: bool = False) -> Reading:
        log = Log(self._data, (policy.observations, policy.actions), limits=policy.limits)
        chosen, _ = choices_of(policy, log, self._greedy)
        found = cost_estimates(log, chosen, np.ones(self._data.episode_count, bool)).values()
        # Every look has the same log and the same draws, so its error is no noise between them.
        return Reading(np.array([own["mean"] for own in found]), np.zeros(len(found)))
