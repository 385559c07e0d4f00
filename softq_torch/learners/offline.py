"""Learning from a data set alone."""

from typing import Any, Literal, Unpack

import numpy as np

from softq_torch.errors import UserError
from softq_torch.learners.base import Learner, Parts
from softq_torch.learners.memory_states import refresh_states, state_layout
from softq_torch.learners.row_order import RowOrder
from softq_torch.learners.update import SequenceUpdate, UpdateSettings
from softq_torch.priors.basic import ClonedPrior
from softq_torch.replay.buffer import SequenceBuffer
from softq_torch.replay.sampler import Sampler
from softq_torch.support.ranges import Fraction

_FEWEST_EXAMPLES = 20
_THRESHOLDS = 0.002, 0.3  # below the first, a cloned prior cannot tell rare from never


class OfflineLearner(Learner):
    """Its steps are sampled transitions."""

    collects = False
    reads_dataset = True

    def __init__(
        self,
        parts: Parts,
        support_threshold: Fraction | Literal["auto"] = 0.0,
        **settings: Unpack[UpdateSettings],
    ) -> None:
        agent, dataset = parts.agent, parts.dataset
        assert dataset is not None
        if support_threshold == "auto":
            rarest = _FEWEST_EXAMPLES / np.count_nonzero(dataset.steps["valid"])
            support_threshold = min(max(rarest, _THRESHOLDS[0]), _THRESHOLDS[1])
        if isinstance(agent.prior, ClonedPrior):
            agent.prior.threshold.fill_(support_threshold)
        count, length = settings["batch_size"], settings["sequence_length"]
        layout, notes = agent.observations.layout(agent.num_actions), state_layout(agent)
        self._buffer = SequenceBuffer.holding(dataset, layout, parts.seed, length - 1, notes)
        self._sampler = Sampler(self._buffer, count, length, recency=0)
        self._source, self._fingerprint = dataset.source, dataset.fingerprint()
        self._update = SequenceUpdate(parts, settings)
        self._update.scales.fit_to_log(self._buffer)
        self.policy, self._steps_an_update = self._update.policy, count * length
        self._order = RowOrder(self.policy) if RowOrder.is_needed(agent) else None
        self.steps = self.updates = 0

    def advance(self) -> None:
        result = self._update(*self._sampler.draw(self.policy.device), self.steps)
        self._sampler.note(result.batch, result.errors)
        refresh_states(self._buffer, result.batch, result.recalled)
        if self._order:
            self._order.follow(self._buffer, result)
        self._count()

    def metrics(self) -> dict[str, float]:
        return self._update.metrics()

    def values_ran_away(self) -> bool:
        return self._update.scales.values.have_run_away

    def state_dict(self) -> dict[str, Any]:
        states = {name: self._buffer.flat(name) for name in state_layout(self.policy)}
        return ({"replay": states} if states else {}) | {
            "fingerprint": self._fingerprint,
            "rng": self._buffer.rng.bit_generator.state,
            "sampler": self._sampler.state_dict(),
            "update": self._update.state_dict(),
            "order": self._order and self._order.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["fingerprint"] != self._fingerprint:
            raise UserError(
                f"dataset={self._source} is not the data that this run learned from. "
                "Give that data's place with dataset=, or start a new run."
            )
        self._buffer.rng.bit_generator.state = state["rng"]
        for name, stored in state.get("replay", {}).items():
            self._buffer.flat(name)[:] = np.asarray(stored)
        self._sampler.load_state_dict(state["sampler"])
        self._update.load_state_dict(state["update"])
        if self._order:
            self._order.load_state_dict(state["order"], self._buffer)
        self._count()

    def _count(self) -> None:
        self.updates = self._update.count
        self.steps = self.updates * self._steps_an_update
