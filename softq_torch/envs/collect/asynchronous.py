"""Collecting from copies that each step at their own pace."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from softq_torch.envs.collect.collector import Actor, Collector, Transition
from softq_torch.envs.collect.segments import Segments, Step
from softq_torch.envs.episodes import StepResult
from softq_torch.envs.vector.parallel import ParallelVectorEnv
from softq_torch.envs.vector.sync import VectorEnv, VectorStep
from softq_torch.errors import BadValueError

# Of a segment. The steps that still wait at the end are lost, so a short run has short segments.
_FEWEST_STEPS, _MOST_STEPS, _SHARE_OF_THE_RUN = 16, 64, 0.01


class AsynchronousCollector(Collector):
    """A copy gets its next action as soon as it answers, so a slow one just gives fewer segments.

    ``take_back`` makes the behaviour forget what it has just chosen for copies that were busy.
    """

    envs: ParallelVectorEnv

    def __init__(
        self, envs: VectorEnv, seed: int, total_steps: int, take_back: Callable[[np.ndarray], None]
    ) -> None:
        super().__init__(envs, seed)
        self._take_back = take_back
        length = _SHARE_OF_THE_RUN * total_steps / envs.count
        self._length = int(np.clip(length, _FEWEST_STEPS, _MOST_STEPS))
        self._start_segments()

    def step(self, actor: Actor) -> Transition:
        if (
            self._segments.waiting < self.envs.count
        ):  # or the copies would run away from the learner
            self._serve(actor, block=False)
        step = self._segments.next_row(lambda: self._serve(actor, block=True))
        self._goes_on = step.valid & ~step.ended
        self.steps += int(np.count_nonzero(step.valid))
        return step._replace(rewards=self._for_learning(step.rewards))

    def state_dict(self) -> dict[str, Any]:
        """The copies are ahead of the learner, so their episodes are given up."""
        own = {"observations": self._segments.shown, "final": ~self._goes_on}
        zeros = {"returns": np.zeros_like(self._returns), "lengths": np.zeros_like(self._lengths)}
        return super().state_dict() | own | zeros

    def restore(self, state: Mapping[str, Any]) -> np.ndarray:
        super().restore(state)
        self._start_segments()
        return ~np.asarray(state["final"])  # also a restored episode goes on in a new segment

    def _start_segments(self) -> None:
        shown = self.observations
        self._segments = Segments(self.envs, self._length, shown)
        self._goes_on = np.zeros(self.envs.count, bool)
        self.observations = {name: values.copy() for name, values in shown.items()}
        for env in range(self.envs.count):
            self._segments.begin(env, {name: rows[env] for name, rows in shown.items()})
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
        valid = self._take_in(step, ~answered)
        for env, (result, _) in arrived.items():
            action, log_prob = self._chosen.pop(env)
            seen, outcome = result[0], (rewards[env], terminated[env], truncated[env])
            if valid[env]:
                self._segments.extend(env, Step(seen, action, log_prob, *outcome, valid=True))
            else:  # the copy was reset or replaced
                self._segments.cut(env)
                self._segments.begin(env, seen, is_first=True)
