"""A second soft Q-function, whose reward is to reach rare states. The policy never sees it."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from softq_torch.agent.acting import on_the_host
from softq_torch.agent.heads import Advantages, Scales, SharedHead
from softq_torch.behaviors.directed import Directed
from softq_torch.behaviors.rarity import Rarity
from softq_torch.envs.collector import Transition
from softq_torch.losses import retrace, td_loss
from softq_torch.networks.optimizer import Optimizer
from softq_torch.priors.basic import UniformPrior
from softq_torch.programs.program import Program
from softq_torch.replay.buffer import Batch, SequenceBuffer
from softq_torch.replay.hooks import LearnerHook, UpdateResult
from softq_torch.spaces.observations import Observations
from softq_torch.support.transfer import upload

if TYPE_CHECKING:
    from softq_torch.learners.base import Parts

_CELL, _VISITS, _ALLOWED = "rarest_cell", "visits", "allowed"

# Its rewards are in units of the mean bonus, so none of these depends on the env.
_TAU, _VALUE_GAIN, _ADVANTAGE_GAIN = 0.05, 5.0, 2.0
_LARGEST_BONUS, _COST_OF_A_RETRY = 20.0, 0.5
_GAMMA, _LAMBDA, _LEARNING_RATE, _MAX_GRAD_NORM = 0.97, 0.9, 0.001, 10.0
_SEQUENCES, _RECENCY = 8, 2.0


class Explorer(LearnerHook):
    """A state's bonus is 1/√count of its rarest cell, and next to none if its episode has seen it.

    The count is read when a step is sampled, so no bonus is stale. The mean bonus is taken away,
    so that ending an episode is no loss, and a rare gain counts as a rare state. An action that has
    seldom been tried in a state is valued higher, in acting and in the bootstrap, or the network's
    guess would stand.
    """

    def __init__(self, parts: "Parts", behavior: Directed, length: int) -> None:
        agent = self._agent = parts.agent
        self._behavior, self._length = behavior, length
        self.notes = {_CELL: ((), "int64"), _VISITS: ((), "uint8")}
        is_free = isinstance(agent.prior, UniformPrior) and agent.rows.real is None
        if agent.observations.mask_source or not is_free:
            self.notes = {**self.notes, _ALLOWED: (agent.rows.shape, "bool")}
        self._network = agent.make_network(agent.num_actions + 1).to(agent.device)
        self._optimizer = Optimizer(self._network, _MAX_GRAD_NORM, muon=True)
        self._rarity = Rarity(agent.observations, agent.inputs, parts.seed)
        numbers = torch.tensor([_TAU, 0, _VALUE_GAIN, _ADVANTAGE_GAIN], device=agent.device)
        self._head, self._scales = SharedHead(), Scales(*numbers)
        self._act = Program(self._preferences, parts.mode, "exploring")
        self._learn = Program(self._step, parts.mode, "the explorer's update")
        self._names: list[str] = []
        self._cells = np.zeros(0, np.int64)
        self._count, self._means = 0, np.zeros(2)  # of the bonus, and of whether a step gains

    def steer(
        self, buffer: SequenceBuffer, observations: Observations, logits: np.ndarray
    ) -> np.ndarray:
        self._names = sorted(observations)
        tensors = upload({name: observations[name] for name in self._names}, self._agent.device)
        preferences, levels = self._act(*tensors.values())
        assert preferences is not None
        assert levels is not None
        self._cells, visits = self._rarity.visit(levels.cpu().numpy()), self._behavior.visits
        notes = {_CELL: self._cells, _VISITS: visits.counts, _ALLOWED: logits > -np.inf}
        buffer.note({name: notes[name] for name in self.notes})
        own = on_the_host(preferences) + self._optimism(self._cells)
        own -= _COST_OF_A_RETRY * visits.tries(logits.shape)
        exploring = self._behavior.exploring.reshape(-1, *(1,) * (logits.ndim - 1))
        return np.where(exploring & notes[_ALLOWED], own / _TAU, logits)

    def observe(self, buffer: SequenceBuffer, step: Transition) -> None:
        self._rarity.count_tries(
            self._cells[step.valid], step.actions[step.valid], self._agent.rows.shape
        )

    def follow(self, buffer: SequenceBuffer, result: UpdateResult) -> None:
        if len(buffer) <= self._length:
            return
        # The newest row has no notes yet. In the policy's loops, good states would look stale.
        where = {"stop": buffer.head - 1, "last_envs": self._behavior.never_handing_over}
        batch = buffer.sample(_SEQUENCES, self._length, self._agent.device, _RECENCY, **where)
        assert batch.places is not None
        self._count += 1
        arrays = {
            "rates": np.array(self._optimizer.rates(_LEARNING_RATE, self._count)),
            "rewards": self._rewards(buffer, batch.places),
            "optimism": self._optimism(buffer.flat(_CELL)[batch.places]),
        }
        tensors = upload({k: v.astype(np.float32) for k, v in arrays.items()}, self._agent.device)
        self._names = list(batch.observations)
        self._learn(*tensors.values(), *batch.tensors())

    def metrics(self) -> dict[str, float]:
        return {
            "exploration/values_seen": self._rarity.cells_seen,
            "exploration/share_of_envs": self._behavior.exploring.mean(),
        }

    def state_dict(self) -> dict[str, Any]:
        parts = {"optimizer": self._optimizer.state_dict(), "rarity": self._rarity.state_dict()}
        return parts | {"count": self._count, "means": self._means}

    def load_state_dict(self, state: dict[str, Any], buffer: SequenceBuffer) -> None:
        self._optimizer.load_state_dict(state["optimizer"])
        self._rarity.load_state_dict(state["rarity"])
        self._count, self._means = state["count"], np.asarray(state["means"])

    def _rewards(self, buffer: SequenceBuffer, places: np.ndarray) -> np.ndarray:
        cells, visits = (buffer.flat(name)[places[1:]] for name in (_CELL, _VISITS))
        bonus = self._rarity.counts[cells] ** -0.5 * (1.0 + visits) ** -4
        gains = buffer.flat("rewards")[places[:-1]] > 0
        self._means += ([bonus.mean(), gains.mean()] - self._means) * max(1 / self._count, 0.01)
        mean_bonus, gain_rate = self._means.clip(1e-9)
        return np.minimum(bonus / mean_bonus + gains * (gain_rate**-0.5 - 1), _LARGEST_BONUS) - 1

    def _optimism(self, cells: np.ndarray) -> np.ndarray:
        return 1 / (1 + 8 * self._rarity.tries(cells, self._agent.rows.shape))

    @torch.no_grad()
    def _preferences(self, *tensors: Tensor) -> list[Tensor]:
        observations = dict(zip(self._names, tensors, strict=True))
        outputs = self._network(self._agent.ungated_features(observations))
        return [
            self._agent.rows.arrange(outputs[:, :-1] * self._scales.advantage_gain),
            self._rarity.levels(observations),
        ]

    def _step(
        self, rates: Tensor, rewards: Tensor, optimism: Tensor, *tensors: Tensor
    ) -> list[Tensor]:
        batch = Batch.from_tensors(self._names, tensors)
        with torch.no_grad():
            observations = self._agent.recall(batch.observations, self._length + 1)
            features = self._agent.ungated_features(observations)
        outputs, log_prior = self._network(features), None
        values = self._agent.rows.arrange(outputs[:, :-1] * self._scales.advantage_gain)
        q = self._head.q(
            Advantages(values, values, None, None),
            self._agent.rows.share_out(outputs[:, -1:]),
            self._scales,
        )
        q, steps = q.view(optimism.shape), batch.steps._replace(rewards=rewards)
        if (allowed := observations.get(_ALLOWED)) is not None:
            log_prior = self._head.masked(None, allowed).view(q.shape)
        targets = retrace(q + optimism, steps, _GAMMA, self._scales.tau, _LAMBDA, log_prior)
        loss = td_loss(q, steps, targets, batch.valid) / (2 * _VALUE_GAIN) ** 2
        return [self._optimizer.step(self._optimizer.gradient(loss), rates)]
