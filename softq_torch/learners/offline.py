"""Learning from a data set alone."""

from typing import Any, Unpack

import numpy as np

from softq_torch.errors import UserError
from softq_torch.learners.base import Learner, Parts
from softq_torch.learners.memory_states import recall_logged_steps, refresh_states, state_layout
from softq_torch.learners.scales.calibration import Calibration
from softq_torch.learners.update import SequenceUpdate, UpdateSettings
from softq_torch.priors.basic import ClonedPrior
from softq_torch.replay.buffer import SequenceBuffer
from softq_torch.support.ranges import Fraction


class OfflineLearner(Learner):
    """Its steps are sampled transitions."""

    collects = False
    reads_dataset = True

    def __init__(
        self, parts: Parts, support_threshold: Fraction = 0.0, **settings: Unpack[UpdateSettings]
    ) -> None:
        agent, dataset = parts.agent, parts.dataset
        assert dataset is not None
        if isinstance(agent.prior, ClonedPrior):
            agent.prior.threshold.fill_(support_threshold)
        self._batch_size, self._length = settings["batch_size"], settings["sequence_length"]
        layout = agent.observations.layout(agent.num_actions)
        self._buffer = SequenceBuffer.holding(
            dataset, layout, parts.seed, self._length - 1, state_layout(agent)
        )
        recall_logged_steps(agent, self._buffer)
        rows = self._buffer.rows
        self._source, self._fingerprint = dataset.source, dataset.fingerprint()
        self._calibration = Calibration(agent, parts.temperature, parts.gamma, 1)
        self._calibration.observe_rows(self._buffer, self._length - 1, rows - self._length - 2)
        self._update = SequenceUpdate(parts, settings, self._calibration)
        self.policy = self._update.policy
        self.steps = self.updates = 0

    def advance(self) -> None:
        batch = self._buffer.sample(self._batch_size, self._length, self.policy.device)
        refresh_states(self._buffer, self._update(batch, self.steps))
        self._count()

    def metrics(self) -> dict[str, float]:
        return self._update.metrics()

    def state_dict(self) -> dict[str, Any]:
        states = {name: self._buffer.flat(name) for name in state_layout(self.policy)}
        return ({"replay": states} if states else {}) | {
            "fingerprint": self._fingerprint,
            "rng": self._buffer.rng.bit_generator.state,
            "calibration": self._calibration.state_dict(),
            "update": self._update.state_dict(),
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
        self._calibration.load_state_dict(state["calibration"])
        self._update.load_state_dict(state["update"])
        self._count()

    def _count(self) -> None:
        self.updates = self._update.count
        self.steps = self.updates * self._batch_size * self._length
