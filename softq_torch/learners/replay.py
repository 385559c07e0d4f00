"""Learning from sequences of recent experience."""

from collections.abc import Iterator
from typing import Any, Unpack

import numpy as np

from softq_torch.agent.acting import Actor
from softq_torch.behaviors.directed import Directed
from softq_torch.behaviors.explorer import Explorer
from softq_torch.errors import BadValueError, UserError
from softq_torch.learners.base import Learner, Parts
from softq_torch.learners.input_gates import InputGates
from softq_torch.learners.memory_states import StoredMemoryStates, recall_logged_steps
from softq_torch.learners.scales.calibration import Calibration
from softq_torch.learners.update import SequenceUpdate, UpdateSettings
from softq_torch.replay.buffer import Batch, SequenceBuffer, rows_to_fill
from softq_torch.replay.dataset import Dataset, bad_data
from softq_torch.replay.hooks import LearnerHook
from softq_torch.spaces.observations import Observations
from softq_torch.support.ranges import Count, Natural, NonNegative

# Scales are refitted this often, and the statistics read from the buffer in one go.
_CALIBRATE_EVERY_STEPS = 256
# New scales move the policy, and late in a run the learning rate is too low to move it back.
_CALIBRATING_SHARE, _WATCHING_SHARE = 0.3, 0.9
_WARMUP_STEPS = 3000


class ReplayLearner(Learner):
    reads_dataset = True

    def __init__(
        self,
        parts: Parts,
        buffer_size: Count,
        recency: NonNegative,
        warmup_steps: Natural | None,
        update_every_steps: Count,
        **settings: Unpack[UpdateSettings],
    ) -> None:
        assert parts.collector is not None
        self._parts, self._collector = parts, parts.collector
        self._batch_size, self._length = settings["batch_size"], settings["sequence_length"]
        agent, envs = parts.agent, parts.collector.envs
        rows, frames = buffer_size // envs.count, envs.recipe.frame_stack
        if rows < self._length + frames:
            raise UserError(
                f"learner.sequence_length={self._length} does not fit in "
                f"learner.buffer_size={buffer_size}, which {envs.count} envs share. Shorten it, or "
                f"raise the size to at least {(self._length + frames) * envs.count}."
            )
        self._calibration = Calibration(agent, parts.temperature, parts.gamma, envs.count)
        self.update = SequenceUpdate(parts, settings, self._calibration)
        self.policy = self.update.policy
        self._actor = Actor(agent, envs.count, parts.mode)
        self._hooks = list(self._wanted_hooks())
        layout = agent.observations.layout(agent.num_actions)
        notes = {name: form for part in self._hooks for name, form in part.notes.items()}
        compact = {leaf.name: leaf.compact_dtype for leaf in agent.observations.leaves}
        self.buffer = SequenceBuffer(
            layout, rows, envs.count, parts.seed, frames, notes, compact, agent.actions.index_shape
        )
        if warmup_steps is None:
            warmup_steps = min(_WARMUP_STEPS, parts.total_steps // 10)
        self._warmup_rows = min(max(warmup_steps // envs.count, self._length), rows - frames)
        self._calibration_rows = min(
            max(_CALIBRATE_EVERY_STEPS // envs.count, 1), self._warmup_rows
        )
        self._update_every_steps, self._recency = update_every_steps, recency
        self._calibrated_to = 0
        self.steps = self.updates = 0
        if parts.dataset is not None:
            self._fill(parts.dataset)

    def advance(self) -> None:
        step = self._collector.step(self._act)
        self.buffer.add(step)
        self._parts.behavior.observe(step.rewards, step.ended, step.valid)
        for hook in self._hooks:
            hook.observe(self.buffer, step)
        before, self.steps = self.steps, self._collector.steps
        if self.buffer.head - self._calibrated_to >= self._calibration_rows:
            self._calibrate()
        if len(self.buffer) < self._warmup_rows:
            return
        period, progress = self._update_every_steps, min(self.steps / self._parts.total_steps, 1)
        stop = min((part.release(self.buffer, progress) for part in self._hooks), default=None)
        for _ in range(self.steps // period - before // period):
            result = self.update(self.sample(stop), self.steps)
            for hook in self._hooks:
                hook.follow(self.buffer, result)
        self.updates = self.update.count

    def sample(self, stop: int | None = None) -> Batch:
        return self.buffer.sample(
            self._batch_size, self._length, self.policy.device, self._recency, stop
        )

    def metrics(self) -> dict[str, float]:
        own = {tag: value for part in self._hooks for tag, value in part.metrics().items()}
        return self.update.metrics() | own

    def state_dict(self) -> dict[str, Any]:
        return {
            "collector": self._collector.state_dict(),
            "behavior": self._parts.behavior.state_dict(),
            "calibration": self._calibration.state_dict(),
            "update": self.update.state_dict(),
            "companions": [part.state_dict() for part in self._hooks],
            "replay": {"buffer": self.buffer.state_dict(), "calibrated_to": self._calibrated_to},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        cut = self._collector.load_state_dict(state["collector"])
        self.steps = self._collector.steps
        self._parts.behavior.load_state_dict(state["behavior"])
        self._calibration.load_state_dict(state["calibration"])
        self.update.load_state_dict(state["update"])
        self.updates = self.update.count
        if "replay" in state:
            self.buffer.load_state_dict(state["replay"]["buffer"])
            self._calibrated_to = state["replay"]["calibrated_to"]
            self.buffer.truncate(cut)
        for hook, own in zip(self._hooks, state["companions"], strict=True):
            hook.load_state_dict(own, self.buffer)

    def _wanted_hooks(self) -> Iterator[LearnerHook]:
        parts = self._parts
        if parts.agent.state_size:
            yield StoredMemoryStates(parts.agent, self._actor)
        if parts.agent.gates is not None:
            yield InputGates(parts, self.update, self._length)
        if isinstance(parts.behavior, Directed):
            yield Explorer(parts, parts.behavior, self._length)

    def _act(self, observations: Observations, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._parts.behavior.look(observations)
        logits = self._actor.logits(observations)
        for hook in self._hooks:
            logits = hook.steer(self.buffer, observations | self._actor.recalled, logits)
        return self._parts.behavior.select(logits, final, self.steps / self._parts.total_steps)

    def _calibrate(self) -> None:
        early = self.steps < _CALIBRATING_SHARE * self._parts.total_steps
        if early or not self._calibration.has_seen_a_reward:
            self._calibration.observe_rows(self.buffer, self._calibrated_to, self.buffer.head)
        elif self.steps < _WATCHING_SHARE * self._parts.total_steps:
            self._calibration.watch_rows(self.buffer, self._calibrated_to, self.buffer.head)
        self._calibrated_to = self.buffer.head

    def _fill(self, dataset: Dataset) -> None:
        needed = rows_to_fill(dataset, self.buffer.num_envs)
        if needed > self.buffer.rows:
            raise UserError(
                f"dataset={dataset.source} does not fit in learner.buffer_size. "
                f"Raise it to at least {needed * self.buffer.num_envs}."
            )
        for leaf in filter(lambda leaf: leaf.is_board, self.policy.observations.leaves):
            try:
                leaf.require_valid(dataset.observations[leaf.name])
            except BadValueError as error:  # which the compact replay would change in silence
                raise bad_data(dataset.source, str(error)) from None
        self.buffer.fill(dataset, self._collector.observations)
        recall_logged_steps(self._parts.agent, self.buffer)
        self._calibrate()
