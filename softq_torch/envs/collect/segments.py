"""Streams of steps that come at their own pace, dealt out to the learner's columns."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from softq_torch.envs.collect.collector import Transition
from softq_torch.envs.vector.sync import VectorEnv, batched
from softq_torch.spaces.observations import COSTS, MASK, Observations


class Step(NamedTuple):
    after: Observations
    action: Any
    log_prob: float = 0.0
    reward: float = 0.0
    terminated: bool = False
    truncated: bool = False
    valid: bool = False
    adds_a_frame: bool = False


class Segments:
    """As in IMPALA (Espeholt et al. 2018), a segment has a fixed length unless its episode ends.

    It ends as at a time limit, and goes to whichever column is free. Cutting a trace only where a
    stream is late would bias the targets, since how long a step takes may depend on its outcome.
    """

    def __init__(self, envs: VectorEnv, length: int, shown: Observations) -> None:
        self._length, self._frames = length, envs.observations.frames
        self._no_action = np.zeros(envs.actions.index_shape, int).tolist()
        self.shown = shown  # what the learner saw last
        self._growing: dict[int, list[Step]] = {}
        self._complete: deque[list[Step]] = deque()
        self._columns: list[deque[Step]] = [deque() for _ in range(envs.count)]

    @property
    def waiting(self) -> int:
        return len(self._complete)

    def begin(self, stream: int, seen: Observations, is_first: bool = False) -> None:
        """Lead to it by a filler for each frame, since the replay stores one frame in a row."""
        frames, fillers = self._frames, []
        for lag in range(0 if is_first else frames - 1, 0, -1):
            shown = np.maximum(np.arange(frames) - lag, 0)
            fillers.append({k: x if k in (MASK, COSTS) else x[shown] for k, x in seen.items()})
        self._growing[stream] = [
            Step(after, self._no_action, adds_a_frame=place > 0)
            for place, after in enumerate([*fillers, seen])
        ]

    def extend(self, stream: int, step: Step) -> None:
        (steps := self._growing[stream]).append(step)
        if step.terminated or step.truncated:
            self.cut(stream)
        elif len(steps) > self._length and steps[-self._length].valid:
            self.cut(stream)
            self.begin(stream, step.after)

    def cut(self, stream: int) -> None:
        if (steps := self._growing.pop(stream, None)) and (last := steps.pop()).valid:
            last = last._replace(truncated=last.truncated or not last.terminated)
            self._complete.append([*steps, last])

    def next_row(self, collect: Callable[[], None]) -> Transition:
        """Return a step for each column, and ``collect`` for as long as one has none."""
        for column in self._columns:
            while not (column or self._complete):
                collect()
            if not column:
                column.extend(self._complete.popleft())
        after, *fields = zip(*(column.popleft() for column in self._columns), strict=True)
        actions, log_prob, rewards, terminated, truncated, valid, adds = map(np.array, fields)
        before, self.shown = self.shown, batched(after)
        outcome = rewards, terminated, truncated, valid
        return Transition(before, actions, log_prob, *outcome, self.shown, adds_a_frame=adds)

    def state_dict(self) -> dict[str, Any]:
        queues = {"complete": list(self._complete), "columns": list(map(list, self._columns))}
        return queues | {"shown": self.shown, "growing": self._growing}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        def arrays(stored: dict[str, Any]) -> Observations:
            return {name: np.asarray(x, self.shown[name].dtype) for name, x in stored.items()}

        def steps(stored: Iterable[Any]) -> list[Step]:
            return [Step(arrays(after), *fields) for after, *fields in stored]

        self.shown = arrays(state["shown"])
        self._growing = {stream: steps(own) for stream, own in state["growing"].items()}
        self._complete = deque(map(steps, state["complete"]))
        self._columns = [deque(steps(own)) for own in state["columns"]]
