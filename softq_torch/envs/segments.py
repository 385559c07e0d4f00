"""Collecting from copies that each step at their own pace."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from softq_torch.envs.collector import Actor, Collector, Transition
from softq_torch.envs.copies.apart import EnvsApart
from softq_torch.envs.copies.in_turn import Envs, VectorStep, batched
from softq_torch.envs.episodes import StepResult
from softq_torch.errors import BadValueError
from softq_torch.spaces.observations import MASK, Observations

# Of a segment. The steps that still wait at the end are lost, so a short run has short segments.
_FEWEST_STEPS, _MOST_STEPS, _SHARE_OF_THE_RUN = 16, 64, 0.01


class _Step(NamedTuple):
    after: Observations
    action: Any
    log_prob: float = 0.0
    reward: float = 0.0
    terminated: bool = False
    truncated: bool = False
    valid: bool = False
    adds_a_frame: bool = False


class SegmentCollector(Collector):
    """A copy gets its next action as soon as it answers. Its steps reach the learner in segments.

    As in IMPALA (Espeholt et al. 2018), a segment has a fixed length unless its episode ends first.
    It ends as at a time limit, and goes to whichever of the learner's columns is free, so a slow
    copy just gives fewer of them. Cutting a trace only where a copy is late would bias the targets,
    since how long a step takes may depend on its outcome.

    ``take_back`` makes the behaviour forget what it has just chosen for copies that were busy.
    """

    envs: EnvsApart
    _shown: Observations  # what the learner saw last, while ``observations`` are the copies' own

    def __init__(
        self, envs: Envs, seed: int, total_steps: int, take_back: Callable[[np.ndarray], None]
    ) -> None:
        super().__init__(envs, seed)
        self._take_back = take_back
        length = _SHARE_OF_THE_RUN * total_steps / envs.count
        self._length = int(np.clip(length, _FEWEST_STEPS, _MOST_STEPS))
        self._no_action = np.zeros(envs.actions.index_shape, int).tolist()
        self.length_bounds = math.inf, 0.0
        self._start_segments()

    def step(self, actor: Actor) -> Transition:
        if len(self._complete) < self.envs.count:  # or the copies would run away from the learner
            self._serve(actor, block=False)
        for column in self._columns:
            while not (column or self._complete):
                self._serve(actor, block=True)
            if not column:
                column.extend(self._complete.popleft())
        after, *fields = zip(*(column.popleft() for column in self._columns), strict=True)
        actions, log_prob, rewards, terminated, truncated, valid, adds = map(np.array, fields)
        before, self._shown = self._shown, batched(after)
        self._goes_on = valid & ~terminated & ~truncated
        self.steps += int(np.count_nonzero(valid))
        outcome = self._for_learning(rewards), terminated, truncated, valid
        return Transition(before, actions, log_prob, *outcome, self._shown, adds_a_frame=adds)

    def state_dict(self) -> dict[str, Any]:
        """The copies are ahead of the learner, so their episodes are given up."""
        own = {"observations": self._shown, "final": ~self._goes_on}
        zeros = {"returns": np.zeros_like(self._returns), "lengths": np.zeros_like(self._lengths)}
        return super().state_dict() | own | zeros

    def load_state_dict(self, state: dict[str, Any]) -> np.ndarray:
        super().load_state_dict(state)
        self._start_segments()
        return ~np.asarray(state["final"])  # also a restored episode goes on in a new segment

    def _start_segments(self) -> None:
        count = self.envs.count
        self._shown, self._goes_on = self.observations, np.zeros(count, bool)
        self.observations = {name: values.copy() for name, values in self._shown.items()}
        firsts = ({name: rows[env] for name, rows in self._shown.items()} for env in range(count))
        self._growing = [self._leading_to(first) for first in firsts]
        self._sizes = [0] * count  # their real steps
        self._complete: deque[list[_Step]] = deque()
        self._columns: list[deque[_Step]] = [deque() for _ in range(count)]
        self._chosen: dict[int, tuple[Any, float]] = {}  # for the copies that are busy

    def _serve(self, actor: Actor, block: bool) -> None:
        """Take in the steps that have arrived, and give those copies their next actions."""
        started = time.perf_counter()
        try:
            arrived = self.envs.finished(list(self._chosen), block)
            self.env_seconds += time.perf_counter() - started
            if arrived:
                self._receive(arrived)
        except BadValueError as error:
            raise error.located(self.envs.recipe.id, f"about step {self.steps}") from None
        if len(self._chosen) == self.envs.count:
            return
        actions, log_probs = actor(self.observations, self._final)
        busy = np.zeros(self.envs.count, bool)
        busy[list(self._chosen)] = True
        self._take_back(busy)
        for env in np.flatnonzero(~busy).tolist():
            self.envs.begin(env, action := actions[env].tolist())
            self._chosen[env] = action, log_probs[env]

    def _receive(self, arrived: dict[int, tuple[StepResult, bool]]) -> None:
        count = self.envs.count
        rewards, (terminated, truncated, answered) = np.zeros(count), np.zeros((3, count), bool)
        successes: list[bool | None] = [None] * count
        for env, (result, _) in arrived.items():
            seen, rewards[env], terminated[env], truncated[env], successes[env] = result
            answered[env] = True
            for name, values in seen.items():
                self.observations[name][env] = values
        replaced = [env for env, (_, is_replaced) in arrived.items() if is_replaced]
        step = VectorStep(self.observations, rewards, terminated, truncated, successes, replaced)
        ages = self._lengths.copy()
        valid = self._take_in(step, ~answered)
        self._note_lengths(ages + valid, terminated)
        for env, (result, _) in arrived.items():
            action, log_prob = self._chosen.pop(env)
            seen, outcome = result[0], (rewards[env], terminated[env], truncated[env])
            if valid[env]:
                self._extend(env, _Step(seen, action, log_prob, *outcome, valid=True))
            else:  # the copy was reset or replaced
                self._cut(env, [_Step(seen, self._no_action)])

    def _extend(self, env: int, step: _Step) -> None:
        self._growing[env].append(step)
        self._sizes[env] += 1
        if step.terminated or step.truncated:
            self._cut(env, [])
        elif self._sizes[env] == self._length:
            self._cut(env, self._leading_to(step.after))

    def _cut(self, env: int, next_start: list[_Step]) -> None:
        if self._sizes[env]:
            *steps, last = self._growing[env]
            last = last._replace(truncated=last.truncated or not last.terminated)
            self._complete.append([*steps, last])
        self._growing[env], self._sizes[env] = next_start, 0

    def _leading_to(self, seen: Observations) -> list[_Step]:
        """Return a filler step for each frame, since the replay stores one frame in a row."""
        frames = self.envs.observations.frames
        fillers = []
        for lag in range(frames - 1, 0, -1):
            shown = np.maximum(np.arange(frames) - lag, 0)
            fillers.append({name: x if name == MASK else x[shown] for name, x in seen.items()})
        return [
            _Step(after, self._no_action, adds_a_frame=place > 0)
            for place, after in enumerate([*fillers, seen])
        ]

    def _note_lengths(self, ages: np.ndarray, terminated: np.ndarray) -> None:
        assert self.length_bounds is not None
        shortest, longest = self.length_bounds
        if terminated.any():
            shortest = min(shortest, float(ages[terminated].min()))
        self.length_bounds = shortest, max(longest, float(ages.max()))
