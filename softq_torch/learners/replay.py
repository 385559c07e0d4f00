"""Learning from sequences of recent experience."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np

from softq_torch.agent.acting import Actor
from softq_torch.core.hooks import LearnerHook
from softq_torch.core.update import UpdateSettings
from softq_torch.envs.collect.collector import Transition
from softq_torch.errors import BadValueError, UserError
from softq_torch.learners.base import Components
from softq_torch.learners.hindsight import Hindsight
from softq_torch.learners.input_gates import InputGates
from softq_torch.learners.memory_states import StoredMemoryStates
from softq_torch.learners.row_order import RowOrder
from softq_torch.learners.sequences import SequenceLearner
from softq_torch.replay.buffer import SequenceBuffer, rows_to_fill
from softq_torch.replay.dataset import Dataset, bad_data
from softq_torch.replay.sampler import Sampler
from softq_torch.spaces.observations import Observations
from softq_torch.support.ranges import Count, Fraction, Natural, NonNegative

_REFIT_EVERY_STEPS = 512
_WARMUP_STEPS = 3000


class ReplayLearner(SequenceLearner):
    STORED = "parts.behavior"

    def __init__(
        self,
        parts: Components,
        buffer_size: Count,
        recency: NonNegative,
        warmup_steps: Natural | None,
        update_every_steps: Count,
        hindsight: Fraction = 0.0,
        **settings: Unpack[UpdateSettings],
    ) -> None:
        assert parts.collector is not None
        self._collector = parts.collector
        agent, envs, length = parts.agent, parts.collector.envs, settings["sequence_length"]
        rows, frames = buffer_size // envs.count, envs.recipe.frame_stack
        if rows < length + frames:
            raise UserError(
                f"learner.sequence_length={length} does not fit in "
                f"learner.buffer_size={buffer_size}, which {envs.count} envs share. Shorten it, or "
                f"raise the size to at least {(length + frames) * envs.count}."
            )
        # Another goal can end an episode anywhere, so a constant reward matters.
        super().__init__(parts, settings, update_every_steps, centres=not hindsight)
        self._actor = Actor(agent, envs.count, parts.mode)
        self._hooks += self._wanted_hooks(length)
        if hindsight:
            self._hooks.append(relabelling := Hindsight(envs, hindsight))
            self._transforms.insert(0, relabelling)
        logged = rows_to_fill(parts.dataset, envs.count) if parts.dataset else 0
        needed = logged + parts.total_steps // envs.count + length + frames
        self.buffer = SequenceBuffer.for_spaces(
            agent.observations, agent.actions, rows, envs.count, parts.seed, self._notes(), needed
        )
        self.sampler = Sampler(self.buffer, settings["batch_size"], length, recency)
        if warmup_steps is None:
            warmup_steps = min(_WARMUP_STEPS, parts.total_steps // 10)
        self._warmup_rows = min(max(warmup_steps // envs.count, length), rows - frames)
        self._refit_rows = min(max(_REFIT_EVERY_STEPS // envs.count, 1), self._warmup_rows)
        self._update_every_steps = update_every_steps
        if parts.dataset is not None:
            self._fill(parts.dataset)
        self._begin()

    def advance(self) -> None:
        self.learn_from(self.collect())
        self._conclude()

    def collect(self) -> Transition:
        return self._collector.step(self._act)

    def learn_from(self, step: Transition, slowness: int = 1) -> None:
        """Store a step, and make the updates that are due, or one in ``slowness`` of them."""
        buffer = self.buffer
        buffer.add(step)
        for hook in self._hooks:
            hook.observe(buffer, step)
        before, self.steps = self.steps, self._collector.steps
        period, pace = self._update_every_steps * slowness, self.update.pace(self.progress)
        if buffer.head % self._refit_rows == 0:
            self.scales.observe(buffer, pace, buffer.head // buffer.most_rows)
        if len(buffer) < self._warmup_rows:
            return
        stop = min((hook.release(buffer, pace) for hook in self._hooks), default=None)
        for _ in range(self.steps // period - before // period):
            self._learn(stop)

    def state_dict(self) -> dict[str, Any]:
        own = {"collector": self._collector.state_dict()}
        return super().state_dict() | own | {"replay": {"buffer": self.buffer.state_dict()}}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.resume(state, self._collector.restore(state["collector"]))

    def resume(self, state: Mapping[str, Any], cut: np.ndarray) -> None:
        """Load all but the collector's state. The episodes of the ``cut`` envs are lost."""
        self.steps = self._collector.steps
        if "replay" in state:
            self.buffer.load_state_dict(state["replay"]["buffer"])
            self.buffer.truncate(cut)
        super().load_state_dict(state)

    def _wanted_hooks(self, length: int) -> Iterator[LearnerHook]:
        parts = self.parts
        if parts.agent.state_size:
            yield StoredMemoryStates(parts.agent, self._actor)
        if parts.agent.gates is not None:
            yield InputGates(self.update, parts.mode, length)
        if RowOrder.is_needed(parts.agent):
            yield RowOrder(self.policy)
        yield from parts.behavior.hooks(parts.agent, parts.mode, length)

    def _act(self, observations: Observations, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        behavior, progress = self.parts.behavior, self.behavior_progress
        if stages := self._actor.stages:
            walk, shape = partial(self._actor.walk, observations), self._actor.shape
            digits, log_prob = behavior.select_in_stages(walk, shape, final, progress)
            return stages.indices(digits), log_prob
        logits = self._actor.logits(observations)
        for hook in self._hooks:
            logits = hook.steer(self.buffer, observations | self._actor.recalled, logits)
        return behavior.select(logits, final, progress)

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
        self.buffer.fill(dataset, self._collector.shown)
        self.scales.fit_to_log(self.buffer)
