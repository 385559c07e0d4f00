"""Learning from sequences of recent experience."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Unpack

import numpy as np

from softq_torch.agent.acting import Actor
from softq_torch.errors import BadValueError, UserError
from softq_torch.learners.base import Learner, Parts
from softq_torch.learners.input_gates import InputGates
from softq_torch.learners.memory_states import StoredMemoryStates
from softq_torch.learners.row_order import RowOrder
from softq_torch.learners.update import SequenceUpdate, UpdateSettings
from softq_torch.replay.buffer import SequenceBuffer, rows_to_fill
from softq_torch.replay.dataset import Dataset, bad_data
from softq_torch.replay.hooks import LearnerHook
from softq_torch.replay.sampler import Sampler
from softq_torch.spaces.observations import Observations
from softq_torch.support.ranges import Count, Natural, NonNegative

_REFIT_EVERY_STEPS = 512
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
        agent, envs, length = parts.agent, parts.collector.envs, settings["sequence_length"]
        rows, frames = buffer_size // envs.count, envs.recipe.frame_stack
        if rows < length + frames:
            raise UserError(
                f"learner.sequence_length={length} does not fit in "
                f"learner.buffer_size={buffer_size}, which {envs.count} envs share. Shorten it, or "
                f"raise the size to at least {(length + frames) * envs.count}."
            )
        self.update = SequenceUpdate(parts, settings)
        self.policy = self.update.policy
        self._actor = Actor(agent, envs.count, parts.mode)
        self._hooks = list(self._wanted_hooks(length))
        notes = {name: form for hook in self._hooks for name, form in hook.notes.items()}
        logged = rows_to_fill(parts.dataset, envs.count) if parts.dataset else 0
        needed = logged + parts.total_steps // envs.count + length + frames
        self.buffer = SequenceBuffer.for_spaces(
            agent.observations, agent.actions, rows, envs.count, parts.seed, notes, needed
        )
        self.sampler = Sampler(self.buffer, settings["batch_size"], length, recency)
        if warmup_steps is None:
            warmup_steps = min(_WARMUP_STEPS, parts.total_steps // 10)
        self._warmup_rows = min(max(warmup_steps // envs.count, length), rows - frames)
        self._refit_rows = min(max(_REFIT_EVERY_STEPS // envs.count, 1), self._warmup_rows)
        self._update_every_steps = update_every_steps
        self.steps = self.updates = 0
        if parts.dataset is not None:
            self._fill(parts.dataset)

    def advance(self) -> None:
        step, buffer = self._collector.step(self._act), self.buffer
        buffer.add(step)
        for hook in self._hooks:
            hook.observe(buffer, step)
        before, self.steps = self.steps, self._collector.steps
        period, progress = self._update_every_steps, min(self.steps / self._parts.total_steps, 1)
        if buffer.head % self._refit_rows == 0:
            self.update.scales.observe(buffer, self._refit_rows, progress)
        if len(buffer) < self._warmup_rows:
            return
        stop = min((hook.release(buffer, progress) for hook in self._hooks), default=None)
        for _ in range(self.steps // period - before // period):
            result = self.update(*self.sampler.draw(self.policy.device, stop), self.steps)
            self.sampler.note(result.batch, result.errors)
            for hook in self._hooks:
                hook.follow(buffer, result)
        self.updates = self.update.count

    def metrics(self) -> dict[str, float]:
        own = {tag: value for hook in self._hooks for tag, value in hook.metrics().items()}
        return self.update.metrics() | own

    def values_ran_away(self) -> bool:
        return self.update.scales.values.have_run_away

    def state_dict(self) -> dict[str, Any]:
        return {
            "collector": self._collector.state_dict(),
            "behavior": self._parts.behavior.state_dict(),
            "update": self.update.state_dict(),
            "hooks": [hook.state_dict() for hook in self._hooks],
            "sampler": self.sampler.state_dict(),
            "replay": {"buffer": self.buffer.state_dict()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        cut = self._collector.load_state_dict(state["collector"])
        self._parts.behavior.load_state_dict(state["behavior"])
        self.update.load_state_dict(state["update"])
        self.steps, self.updates = self._collector.steps, self.update.count
        if "replay" in state:
            self.buffer.load_state_dict(state["replay"]["buffer"])
            self.buffer.truncate(cut)
        self.sampler.load_state_dict(state["sampler"])
        for hook, own in zip(self._hooks, state["hooks"], strict=True):
            hook.load_state_dict(own, self.buffer)

    def _wanted_hooks(self, length: int) -> Iterator[LearnerHook]:
        parts = self._parts
        if parts.agent.state_size:
            yield StoredMemoryStates(parts.agent, self._actor)
        if parts.agent.gates is not None:
            yield InputGates(parts, self.update, length)
        if RowOrder.is_needed(parts.agent):
            yield RowOrder(self.policy)
        yield from parts.behavior.hooks(parts.agent, parts.mode, length)

    def _act(self, observations: Observations, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        behavior, progress = self._parts.behavior, self.steps / self._parts.total_steps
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
        self.update.scales.fit_to_log(self.buffer)
