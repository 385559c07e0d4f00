"""What the learners from stored sequences share."""

from collections.abc import Mapping
from typing import Any

from softq_torch.core.hooks import LearnerHook
from softq_torch.core.terms import cost_terms, loss_term
from softq_torch.core.update import Update, UpdateResult, UpdateSettings
from softq_torch.envs.collect.collector import EpisodeLengths
from softq_torch.learners.base import Components, Learner
from softq_torch.learners.metrics import update_metrics
from softq_torch.learners.multipliers import Multipliers
from softq_torch.learners.scales import Scales
from softq_torch.replay.buffer import Layout, SequenceBuffer
from softq_torch.replay.sampler import Sampler
from softq_torch.support.components import bound_function


class SequenceLearner(Learner):
    """A subclass gives it a buffer, a sampler and any hooks."""

    STORED = "update scales sampler"
    reads_dataset = True
    buffer: SequenceBuffer
    sampler: Sampler

    def __init__(
        self,
        parts: Components,
        settings: UpdateSettings,
        steps_an_update: int,
        centres: bool = True,
    ) -> None:
        self.parts, agent = parts, parts.agent
        terms = [loss_term(own, agent, parts.objective) for own in settings.get("loss_terms", [])]
        terms += cost_terms(agent, parts.objective)
        self._transforms = [
            bound_function(own, "learner.batch_transforms", "batch", "replay")
            for own in settings.get("batch_transforms", [])
        ]
        self.update = Update(
            agent,
            parts.objective,
            parts.temperature,
            terms,
            settings,
            parts.mode,
            parts.bfloat16,
            parts.total_steps / steps_an_update,
        )
        self.policy, self.steps, self.updates = self.update.policy, 0, 0
        lengths = parts.collector.lengths if parts.collector else EpisodeLengths()
        if parts.dataset:
            lengths.include(*parts.dataset.lengths_and_terminations())
        self.scales = Scales(parts, lengths if centres else None)
        self._prioritizes = settings.get("prioritize", True)
        self._hooks: list[LearnerHook] = (
            [Multipliers(self.policy, parts.gauge)] if parts.gauge else []
        )

    def metrics(self) -> dict[str, float]:
        own = {tag: value for hook in self._hooks for tag, value in hook.metrics().items()}
        return update_metrics(self.update) | own

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"hooks": [hook.state_dict() for hook in self._hooks]}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """The buffer has been loaded."""
        super().load_state_dict(state)
        for hook, own in zip(self._hooks, state["hooks"], strict=True):
            hook.load_state_dict(own)
            hook.resume(self.buffer)
        self.updates = self.update.count

    def _notes(self) -> Layout:
        return {name: form for hook in self._hooks for name, form in hook.notes.items()}

    def _begin(self) -> None:
        for hook in self._hooks:
            hook.begin(self.buffer)

    def _conclude(self) -> bool:
        """Return whether the stored rewards have changed."""
        pace = self.update.pace(progress := self.progress)
        return sum(hook.conclude(self.buffer, progress, pace) for hook in self._hooks) > 0

    def _learn(self, stop: int | None = None) -> UpdateResult:
        """Make one update, from the buffer's rows before ``stop``."""
        batch, weights = self.sampler.draw(self.policy.device, stop)
        for transform in self._transforms:
            batch = transform(batch, self.buffer)
        result = self.update(batch, weights, self.steps, self.progress)
        if self._prioritizes:
            self.sampler.note(batch, result.errors)
        for hook in self._hooks:
            hook.follow(self.buffer, result)
        self.updates = self.update.count
        return result
