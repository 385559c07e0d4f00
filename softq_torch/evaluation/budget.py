"""How many env steps a run's evaluations may take, under ``eval.episodes=auto``."""

from softq_torch.support.stateful import Stateful

# Of the steps of training. An episode is never cut to fit, so the three leave room below a half.
_ON_THE_WAY, _AT_THE_END, _FOR_DIAGNOSIS = 0.15, 0.2, 0.1
# A short run, or one that is evaluated often, still gets scores that mean something.
_SHORTEST_INTERVAL, _SHORTEST_RUN = 10_000, 25_000


class EvaluationBudget(Stateful):
    """What one evaluation overspends, the next ones save. What it saves goes to the final ones.

    So evaluations on the way have the same allowance, and play as many of the same episodes.
    """

    STORED = "steps saved"

    def __init__(self) -> None:
        self.steps = self.saved = 0.0

    def allow_interim(self, every_steps: int) -> None:
        self.saved += max(self.steps, 0)
        self.steps = min(self.steps, 0) + _ON_THE_WAY * max(every_steps, _SHORTEST_INTERVAL)

    def allow_final(self, trained_steps: int, policies: int) -> None:
        """Allow one of that many policies its share."""
        left, self.saved = self.saved + max(self.steps, 0), 0.0
        self.steps = (left + _AT_THE_END * max(trained_steps, _SHORTEST_RUN)) / policies

    def allow_diagnosis(self, trained_steps: int) -> None:
        self.steps = _FOR_DIAGNOSIS * max(trained_steps, _SHORTEST_RUN)
