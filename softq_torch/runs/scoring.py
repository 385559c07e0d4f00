"""How a run scores its policies, chooses the best, and compares the last with a baseline."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from softq_torch.core.policy import SoftQ
from softq_torch.core.value import Agent
from softq_torch.envs.stop import StopRequest
from softq_torch.evaluation.comparison import Side, compare_by_playing
from softq_torch.evaluation.costs import cost_scalars, excess
from softq_torch.evaluation.evaluator import Evaluator
from softq_torch.evaluation.final_tau import choose_final_tau
from softq_torch.evaluation.off_policy import OffPolicyEvaluator
from softq_torch.evaluation.scores import Score
from softq_torch.evaluation.verdicts import Comparison
from softq_torch.policies.policy import restore_agent
from softq_torch.runs.checkpoints import Best, Checkpoints, read_checkpoint
from softq_torch.support.global_streams import derive_seed

# TensorBoard's HParams tab opens on the first five tags by name, and final/ must be among them.
_TAGS = {"mean": "eval/mean_return", "std": "eval/std_return"}
_TAGS |= {end: f"interval/return_{end}" for end in ("low", "high")}
_TAGS |= {f"reward_per_step_{end}": f"interval/reward_per_step_{end}" for end in ("low", "high")}
_FEWEST_STEPS_TO_COMPARE = 50_000


class Scored(NamedTuple):
    candidate: Best
    scalars: dict[str, float]
    score: Score | None = None


class Scoring:
    """This one has nothing to score by, so its best policy is the latest.

    ``compare`` gives the comparison of a policy, at its step, with the baseline on the run's log.
    """

    evaluator: Evaluator | None = None

    def __init__(
        self, checkpoints: Checkpoints, compare: Callable[[SoftQ, int], Comparison] | None = None
    ) -> None:
        self._checkpoints, self._compare = checkpoints, compare
        self._best: Best | None = None

    def resume(self) -> None:
        self._best = self._checkpoints.best()

    def is_affordable(self, is_last: bool) -> bool:
        """Called once when an evaluation is due. If it is not, it is left out."""
        return True

    def score(self, policy: Agent, steps: int, is_last: bool, stop: StopRequest) -> Scored | None:
        """Return None if told to stop."""
        return Scored(Best(steps, None), {})

    def keep_if_best(self, policy: Agent, candidate: Best) -> None:
        if self._is_best(candidate):
            self._checkpoints.save_best(policy, candidate)
            self._best = candidate

    def conclusions(
        self, policy: Agent, steps: int, final: Score | None, stop: StopRequest | None
    ) -> dict[str, Any] | None:
        """Return what a finished run's result has beyond its history, or None if told to stop."""
        return {"comparison": self._compare(policy, steps)} if self._compare else {}

    def _is_best(self, candidate: Best) -> bool:
        return self._best is None or self._best.gives_way_to(candidate)

    def _best_policy(self) -> SoftQ:
        return restore_agent(read_checkpoint(self._checkpoints.folder.best)["policy"])


class ScoringOnALog(Scoring):
    def __init__(
        self,
        checkpoints: Checkpoints,
        compare: Callable[[SoftQ, int], Comparison] | None,
        off_policy: OffPolicyEvaluator,
    ) -> None:
        super().__init__(checkpoints, compare)
        self._off_policy = off_policy

    def score(self, policy: Agent, steps: int, is_last: bool, stop: StopRequest) -> Scored:
        found, names = (
            self._off_policy.interim(policy),
            ("mean", "low", "high", "logged_mean", "seen"),
        )
        scalars = {f"estimate/{name}": found[name] for name in names}
        return Scored(
            Best(steps, found["low"], at_most=found["high"], excess=excess(found)),
            scalars | cost_scalars(found) | self._off_policy.more_scalars(policy),
        )

    def conclusions(
        self, policy: Agent, steps: int, final: Score | None, stop: StopRequest | None
    ) -> dict[str, Any]:
        last, best = self._off_policy.of_the_last(policy), self._checkpoints.best()
        own = best and self._off_policy.of_the_best(self._best_policy()) | {"step": best.steps}
        compared = super().conclusions(policy, steps, final, stop) or {}
        return {"estimate": last, "best_estimate": own, **compared}


class Baseline(NamedTuple):
    side: Side
    episodes: int | None  # of the final comparison. With None, it plays until the verdict is known.
    margin: float | None


class ScoringByPlaying(Scoring):
    """Every evaluation plays the same episodes, which choose the best policy.

    Those flatter the policy that they chose, so every score that ends a run comes from others.
    """

    evaluator: Evaluator

    def __init__(
        self,
        checkpoints: Checkpoints,
        evaluator: Evaluator,
        seed: int,
        every_steps: int,
        goal: float | None,
        baseline: Baseline | None,
        chooses_tau: bool = False,
    ) -> None:
        super().__init__(checkpoints)
        self._chooses_tau = chooses_tau
        self.evaluator, self._seed, self._every_steps = evaluator, seed, every_steps
        self._goal, self._baseline = goal, baseline
        self._choosing_seed = derive_seed(seed, "choosing")
        self._baseline_returns: list[float] = []  # on the episodes that choose

    def try_the_baseline(self) -> None:
        """So that a fault in it shows before training."""
        if self.evaluator.recipe.only is None:
            self._baseline_line(self._choosing_seed, 1, None)

    def is_affordable(self, is_last: bool) -> bool:
        if (budget := self.evaluator.budget) is None:
            return True
        self._budget_before = budget.state_dict()
        budget.allow_interim(self._every_steps if self._best or not is_last else 0)
        return is_last or budget.steps > 0

    def score(self, policy: Agent, steps: int, is_last: bool, stop: StopRequest) -> Scored | None:
        tau = policy.tau.clone()
        if is_last and self._chooses_tau:
            choose_final_tau(policy, self.evaluator, self._seed, steps, stop)
        if (found := self._scored(policy, steps, is_last, stop)) is None:
            policy.tau.copy_(tau)
            if self.evaluator.budget:
                self.evaluator.budget.load_state_dict(self._budget_before)
        return found

    def conclusions(
        self, policy: Agent, steps: int, final: Score | None, stop: StopRequest | None
    ) -> dict[str, Any] | None:
        found: dict[str, Any] = {}
        if final and (best := self._checkpoints.best()):
            if best.steps != steps:
                seed = self._final_seed(steps)
                final = self.evaluator(self._best_policy(), seed, stop, final["episodes"])
            if final is None:
                return None
            found["best_eval"] = final | {"step": best.steps}
        if self._baseline:
            found["comparison"] = compare_by_playing(
                Side(self.evaluator, policy),
                self._baseline.side,
                derive_seed(self._seed, "comparison", steps),
                self._baseline.episodes,
                self._baseline.margin,
                max(steps, _FEWEST_STEPS_TO_COMPARE),
                stop,
            )
        return None if None in found.values() else found

    def _scored(self, policy: Agent, steps: int, is_last: bool, stop: StopRequest) -> Scored | None:
        evaluator, seed, candidate = self.evaluator, self._choosing_seed, None
        if self._best or not is_last:  # a policy with no rival needs no choosing
            evaluator.start_afresh()
            if (score := evaluator(policy, seed, stop)) is None:
                return None
            returns = [episode.total for episode in evaluator.episodes]
            candidate = Best(steps, score["mean"], returns, excess=excess(score))
            is_last |= self._goal is not None and score["mean"] >= self._goal
        if is_last:
            if evaluator.budget:
                evaluator.budget.allow_final(
                    steps, 1 + bool(candidate and not self._is_best(candidate))
                )
            if (score := evaluator(policy, seed := self._final_seed(steps), stop)) is None:
                return None
        assert score is not None
        scalars = {
            _TAGS.get(name, f"eval/{name}"): value
            for name, value in score.items()
            if name not in ("episodes", "greedy") and isinstance(value, float | int)
        }
        scalars |= cost_scalars(score)
        scalars |= evaluator.actions_taken.scalars(evaluator.action_names)
        candidate = candidate or Best(steps, score["mean"], excess=excess(score))
        if (line := self._baseline_line(seed, score["episodes"], stop)) is None:
            return None
        return Scored(candidate, scalars | line, score)

    def _baseline_line(
        self, seed: int, count: int, stop: StopRequest | None
    ) -> dict[str, float] | None:
        if self._baseline is None:
            return {}
        side, chooses = self._baseline.side, seed == self._choosing_seed
        returns = self._baseline_returns if chooses else []
        if len(returns) < count:
            if chooses and returns:
                side.evaluator.start_afresh()
            if (episodes := side.play(seed, count, stop)) is None:
                return None
            returns[:] = [episode.total for episode in episodes]
        return {"eval/baseline_return": float(np.mean(returns[:count]))}

    def _final_seed(self, steps: int) -> int:
        return derive_seed(self._seed, "evaluation", steps)
