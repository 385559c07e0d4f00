"""How one env's steps become updates: through a trace, or after n steps."""

from math import isfinite
from typing import Any, NamedTuple

from softq_torch.errors import DivergedError
from softq_torch.learners.online.function import Estimate, QFunction, State
from softq_torch.learners.online.rules import Rule

# A step's estimate, action, TD error, trace coefficient and effective horizon.
Report = tuple[Estimate, int, float, float, float]


class Stream:
    """What a learner remembers of one env's episode."""

    def step(
        self, state: State, action: int, mu: float, reward: float, after: State, terminated: bool
    ) -> Report:
        """Learn from a step whose action had the probability ``mu``."""
        raise NotImplementedError

    def end_episode(self) -> None:
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    def load_state_dict(self, state: dict[str, Any]) -> None:
        raise NotImplementedError


class TraceStream(Stream):
    """The backward view: earlier pairs get r + γ·V(s') − B, and this one r + γ·V(s') − Q(s, a).

    Args:
        function: What is trained.
        rule: The target's terms.
        gamma: The discount.
        true_online: Take c and B from the weights that the previous step bootstrapped from.
        printed: Give this step's pair the earlier pairs' error too, as the paper prints it.
    """

    def __init__(
        self,
        function: QFunction,
        rule: Rule,
        gamma: float,
        true_online: bool = False,
        printed: bool = False,
    ) -> None:
        self._function, self._rule, self._gamma = function, rule, gamma
        self._true_online, self._printed = true_online, printed
        self._trace = function.new_trace()
        self._bootstrapped: Estimate | None = None
        self._horizon = 0.0

    def step(
        self, state: State, action: int, mu: float, reward: float, after: State, terminated: bool
    ) -> Report:
        rule = self._rule
        here, ahead = self._function.evaluate((state, after))
        one_step = reward if terminated else reward + self._gamma * rule.value(ahead)
        seen = self._bootstrapped or here
        pi = seen.policy(action)
        c = rule.coefficient(pi, pi / mu)
        carried = one_step - (seen.expected_q() if rule.state_baseline else seen.q[action])
        if rule.error_weight:
            carried *= rule.error_weight(pi / mu)
        error = carried if self._printed else one_step - here.q[action]
        if not isfinite(error + carried):
            raise DivergedError
        self._function.learn_traced(here, action, error, self._trace, self._gamma * c, carried)
        if self._true_online:
            self._bootstrapped = ahead
        self._horizon = 1 + self._gamma * c * self._horizon
        return here, action, error, c, self._horizon

    def end_episode(self) -> None:
        self._trace, self._bootstrapped, self._horizon = self._function.new_trace(), None, 0.0

    def state_dict(self) -> dict[str, Any]:
        seen = self._bootstrapped
        return {
            "trace": self._trace,
            "bootstrapped": seen and [seen.q, seen.prior, seen.tau],
            "horizon": self._horizon,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.end_episode()
        if isinstance(self._trace, dict):
            self._trace.update(state["trace"])
        else:
            self._trace.copy_(state["trace"])
        self._bootstrapped = state["bootstrapped"] and Estimate(*state["bootstrapped"])
        self._horizon = state["horizon"]


class _Waiting(NamedTuple):
    """A step whose return is not yet complete, with the values of the time when it was taken."""

    state: State
    action: int
    reward: float
    one_step: float  # r + γ·V(s')
    value: float
    baseline: float
    coefficient: float
    ratio: float  # the weight that it puts on earlier steps' errors


class NStepStream(Stream):
    """Updates a pair once its n steps are in, and at an episode's end all that still wait."""

    def __init__(self, function: QFunction, rule: Rule, gamma: float) -> None:
        self._function, self._rule, self._gamma = function, rule, gamma
        self._waiting: list[_Waiting] = []

    def step(
        self, state: State, action: int, mu: float, reward: float, after: State, terminated: bool
    ) -> Report:
        rule = self._rule
        here, ahead = self._function.evaluate((state, after))
        one_step = reward if terminated else reward + self._gamma * rule.value(ahead)
        pi = here.policy(action)
        baseline = here.expected_q() if rule.state_baseline else here.q[action]
        c, ratio = rule.coefficient(pi, pi / mu), pi / mu if rule.weigh_by_ratios else 1.0
        self._waiting.append(
            _Waiting(state, action, reward, one_step, rule.value(here), baseline, c, ratio)
        )
        horizon = 1.0
        for step in self._waiting[1:]:
            horizon = 1 + self._gamma * step.coefficient * step.ratio * horizon
        if len(self._waiting) == rule.n:
            self._update_oldest(here if rule.n == 1 else None)
        return here, action, one_step - here.q[action], c * ratio, horizon

    def end_episode(self) -> None:
        while self._waiting:
            self._update_oldest()

    def state_dict(self) -> dict[str, Any]:
        return {"waiting": self._waiting}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._waiting = [_Waiting(*step) for step in state["waiting"]]

    def _update_oldest(self, at: Estimate | None = None) -> None:
        steps = self._waiting
        target, weight = steps[-1].one_step, 1.0
        for index in range(len(steps) - 1, 0, -1):
            later = steps[index]
            ahead = later.value + later.coefficient * (target - later.baseline)
            target, weight = steps[index - 1].reward + self._gamma * ahead, weight * later.ratio
        oldest = steps.pop(0)
        at = at or self._function.evaluate((oldest.state,))[0]
        error = weight * (target - at.q[oldest.action])
        if not isfinite(error):
            raise DivergedError
        self._function.learn(at, oldest.action, error)
