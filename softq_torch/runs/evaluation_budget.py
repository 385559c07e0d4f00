"""How many env steps evaluation may take, when the user has named no number of episodes."""

# Of the steps of training. An episode is never cut to fit, so the three leave room below a half.
_ON_THE_WAY, _AT_THE_END, _FOR_DIAGNOSIS = 0.15, 0.2, 0.1
# A short run, or one that is evaluated often, still gets scores that mean something.
_SHORTEST_INTERVAL, _SHORTEST_RUN = 10_000, 25_000


class EvaluationBudget:
    """What one evaluation overspends, the next ones save."""

    def __init__(self) -> None:
        self.steps = 0.0

    def allow_interim(self, every_steps: int) -> None:
        self.steps += _ON_THE_WAY * max(every_steps, _SHORTEST_INTERVAL)

    def allow_final(self, trained_steps: int) -> None:
        self.steps = max(self.steps, 0) + _AT_THE_END * max(trained_steps, _SHORTEST_RUN)

    def allow_diagnosis(self, trained_steps: int) -> None:
        self.steps = _FOR_DIAGNOSIS * max(trained_steps, _SHORTEST_RUN)
