"""Learning from a data set alone."""

from collections.abc import Mapping
from typing import Any, Literal, Unpack

import numpy as np

from softq_torch.core.update import UpdateSettings
from softq_torch.errors import UserError
from softq_torch.learners.base import Components
from softq_torch.learners.memory_states import refresh_states, state_layout
from softq_torch.learners.row_order import RowOrder
from softq_torch.learners.sequences import SequenceLearner
from softq_torch.priors.basic import ClonedPrior
from softq_torch.replay.buffer import SequenceBuffer
from softq_torch.replay.sampler import Sampler
from softq_torch.support.ranges import Fraction

_FEWEST_EXAMPLES = 20
_THRESHOLDS = 0.002, 0.3  # below the first, a cloned prior cannot tell rare from never


class OfflineLearner(SequenceLearner):
    """Its steps are sampled transitions."""

    STORED = "buffer.rng _fingerprint"
    collects = False

    def __init__(
        self,
        parts: Components,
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
        super().__init__(parts, settings, count * length)
        layout = agent.observations.layout(agent.num_actions)
        notes = {**state_layout(agent), **self._notes()}
        self.buffer = SequenceBuffer.holding(dataset, layout, parts.seed, length - 1, notes)
        self.sampler = Sampler(self.buffer, count, length, recency=0)
        self._source, self._fingerprint = dataset.source, dataset.fingerprint()
        self._steps_an_update = count * length
        self._begin()
        self.scales.fit_to_log(self.buffer)
        if RowOrder.is_needed(agent):
            self._hooks.append(RowOrder(self.policy))

    def advance(self) -> None:
        result = self._learn()
        refresh_states(self.buffer, result.batch, result.recalled)
        self.steps += self._steps_an_update
        if self._conclude() and self.progress < 1:
            self.scales.fit_to_rewards(self.buffer)

    def state_dict(self) -> dict[str, Any]:
        states = {name: self.buffer.flat(name) for name in state_layout(self.policy)}
        return super().state_dict() | ({"replay": states} if states else {})

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if state["fingerprint"] != self._fingerprint:
            raise UserError(
                f"dataset={self._source} is not the data that this run learned from. "
                "Give that data's place with dataset=, or start a new run."
            )
        for name, stored in state.get("replay", {}).items():
            self.buffer.flat(name)[:] = np.asarray(stored)
        super().load_state_dict(state)
        self.steps = self.updates * self._steps_an_update
