"""Directed exploration: some envs follow a second soft Q-function, whose reward is a bonus."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from softq_torch.agent.acting import on_the_host
from softq_torch.behaviors.bonus import Bonus
from softq_torch.behaviors.persistent import Persistent
from softq_torch.core.actions import masked
from softq_torch.core.hooks import LearnerHook
from softq_torch.core.optimizer import Optimizer, descend
from softq_torch.core.policy import UniformPrior
from softq_torch.core.update import UpdateResult
from softq_torch.core.value import Agent
from softq_torch.envs.collect.collector import Transition
from softq_torch.losses import retrace, td_loss
from softq_torch.programs.batches import Batch, BatchProgram
from softq_torch.programs.program import Mode, Program
from softq_torch.replay.buffer import SequenceBuffer
from softq_torch.spaces.observations import Observations
from softq_torch.support.components import as_spec, construct
from softq_torch.support.ranges import Fraction

_ALLOWED = "allowed"
_SELDOM = -1e30  # a logit below all others, of an action that a random hold may still take

# Its rewards are in units of the mean bonus, so none of these depends on the env.
_TAU, _VALUE_GAIN, _ADVANTAGE_GAIN, _LARGEST_BONUS = 0.05, 5.0, 2.0, 20.0
_GAMMA, _LAMBDA, _LEARNING_RATE, _MAX_GRAD_NORM = 0.97, 0.9, 0.001, 10.0
_SEQUENCES, _RECENCY, _COST_OF_A_RETRY = 8, 2.0, 0.5
_HIGH, _FADING = 3.0, 0.002  # a high reward is so many deviations above the recent mean


class Directed(Persistent):
    """Chooses the envs that explore: the last ones. Its hook supplies the explorer's logits."""

    STORED = "_exploring"
    needs_replay = True

    def __init__(
        self,
        seed: int,
        num_envs: int,
        share_start: Fraction,
        share_end: Fraction,
        epsilon: Fraction,
        bonus: str | dict[str, Any] = "softq_torch.policies.Rarity",
        action_shape: tuple[int, ...] = (),
    ) -> None:
        super().__init__(seed, num_envs, epsilon, epsilon, 1, 1.9, 100, 4.0, action_shape)
        self._seed, self._bonus = seed, as_spec(bonus)
        self._share_start, self._share_end = share_start, share_end
        self._places = np.arange(num_envs)[::-1]
        self._exploring = self._places < share_start * num_envs

    def hooks(self, agent: Agent, mode: Mode, length: int) -> list[LearnerHook]:
        offers = {"observations": agent.observations, "action_shape": agent.factors.shape}
        offers |= {"seed": self._seed, "num_envs": len(self._places)}
        bonus = construct(self._bonus, Bonus, "behavior.bonus", **offers)
        return [Explorer(agent, bonus, self._exploring, mode, length)]

    def select(
        self, logits: np.ndarray, final: np.ndarray, progress: float
    ) -> tuple[np.ndarray, np.ndarray]:
        chosen = super().select(logits, final, progress)
        share = self._share_start + (self._share_end - self._share_start) * min(progress, 1)
        # By chance, so that a share of less than one env means something.
        starts = self._places + self._rng.random() < share * len(final)
        self._exploring[final] = starts[final]
        return chosen


class Explorer(LearnerHook):
    """Steers the envs that ``exploring`` marks, and learns from their steps.

    The mean bonus is taken away, so that ending an episode is no loss. An unusually high reward
    counts as a rare state, so that the way to it is taken often enough for the policy to learn it.
    There two envs in five hand over to the policy, which so practises where it cannot yet get to.
    """

    STORED = "_optimizer _bonus _count _mean_bonus _rewards _first"

    def __init__(
        self, agent: Agent, bonus: Bonus, exploring: np.ndarray, mode: Mode, length: int
    ) -> None:
        self._agent, self._bonus, self._exploring, self._length = agent, bonus, exploring, length
        self.notes = dict(bonus.notes)
        is_free = (
            isinstance(agent.prior, UniformPrior)
            and agent.factors.real is None
            and not agent.observations.numbered
        )
        if agent.observations.mask_source or not is_free:
            self.notes[_ALLOWED] = agent.factors.shape, "bool"
        self._network = agent.factors.network(agent.make_network, 1).to(agent.device)
        self._optimizer = Optimizer(self._network, _MAX_GRAD_NORM, muon=True)
        self._act = Program(self._preferences, mode, "exploring")
        self._learn = BatchProgram(self._step, mode, "the explorer's update")
        self._names: list[str] = []
        self._first = np.ones(len(exploring), bool)
        self._count, self._mean_bonus = 0, 0.0
        self._hands_over = np.arange(len(exploring))[::-1] % 5 % 2 == 1
        self._rewards = [0.0, 0.0, 0.0]  # their mean and variance, and the steps behind those

    def steer(
        self, buffer: SequenceBuffer, observations: Observations, logits: np.ndarray
    ) -> np.ndarray:
        self._names = sorted(observations)
        given = [observations[name] for name in self._names]
        preferences, inputs = self._act.of_arrays(given, self._agent.device)
        assert preferences is not None
        assert inputs is not None
        notes = {
            **self._bonus.visit(inputs.cpu().numpy().copy(), self._first),
            _ALLOWED: logits > -np.inf,
        }
        buffer.note({name: notes[name] for name in self.notes})
        allowed, column = notes[_ALLOWED], (-1, *(1,) * (logits.ndim - 1))
        tries = np.where(allowed, self._bonus.tries(), np.inf)
        # A cost and not a ban, so that a large enough bonus is still worth a second try.
        own = on_the_host(preferences) + self._bonus.optimism(notes) - _COST_OF_A_RETRY * tries
        logits = np.where(self._exploring.reshape(column), own / _TAU, logits)
        # Half of the policy's envs are left to meet its loops, since that is how it unlearns them.
        varies = (~self._exploring & (np.arange(len(logits)) % 2 == 1)).reshape(column)
        is_stale = varies & allowed & (tries > tries.min(-1, keepdims=True))
        return np.where(is_stale, _SELDOM, np.where(allowed, logits.clip(_SELDOM / 2), logits))

    def observe(self, buffer: SequenceBuffer, step: Transition) -> None:
        self._bonus.tried(step.actions, step.valid)
        self._first = ~step.valid
        if len(rewards := step.rewards[step.valid].astype(float)):
            mean, variance, count = self._rewards
            self._exploring &= ~(step.valid & self._is_high(step.rewards) & self._hands_over)
            rate = max(1 / (count + 1), _FADING)
            mean += rate * (rewards.mean() - mean)
            variance += rate * (np.square(rewards - mean).mean() - variance)
            self._rewards = [float(mean), float(variance), count + 1]

    def follow(self, buffer: SequenceBuffer, result: UpdateResult) -> None:
        if len(buffer) <= self._length:
            return
        # The newest row has no notes yet. In the policy's loops, good states would look stale.
        envs = max(int(np.count_nonzero(self._exploring)), 1)
        starts = buffer.recent_starts(_SEQUENCES, self._length, _RECENCY, buffer.head - 1, envs)
        batch = buffer.batch(starts, self._length, self._agent.device)
        assert batch.places is not None
        notes = {name: buffer.flat(name)[batch.places] for name in self._bonus.notes}
        self._count += 1
        bonus = self._bonus(notes)[1:]
        self._mean_bonus += (bonus.mean() - self._mean_bonus) * max(1 / self._count, 0.01)
        rewards, valid = (buffer.flat(name)[batch.places[:-1]] for name in ("rewards", "valid"))
        is_high = valid & self._is_high(rewards)
        of_rewards = is_high * (is_high.mean() ** -0.5 - 1) if is_high.any() else 0.0
        bonus = bonus / max(self._mean_bonus, 1e-30) + of_rewards
        rates = self._optimizer.rates(_LEARNING_RATE, self._count)
        optimism = np.atleast_1d(self._bonus.optimism(notes))
        self._learn(batch, rates, np.minimum(bonus, _LARGEST_BONUS) - 1, optimism)

    def metrics(self) -> dict[str, float]:
        return self._bonus.metrics() | {"exploration/share_of_envs": self._exploring.mean()}

    def _is_high(self, rewards: np.ndarray) -> np.ndarray:
        mean, variance, count = self._rewards
        return (rewards > mean + _HIGH * variance**0.5) & (count > 0)

    @torch.no_grad()
    def _preferences(self, *tensors: Tensor) -> list[Tensor]:
        observations = dict(zip(self._names, tensors, strict=True))
        outputs = self._network(self._agent.ungated_features(observations))
        preferences = (
            self._agent.factors.read(self._network, outputs, observations) * _ADVANTAGE_GAIN
        )
        return [preferences, self._agent.inputs.entries(observations)]

    def _step(self, batch: Batch, rates: Tensor, rewards: Tensor, optimism: Tensor) -> list[Tensor]:
        rows = self._agent.factors
        with torch.no_grad():
            observations = self._agent.recall(batch.observations, self._length + 1)
            features = self._agent.ungated_features(observations)
        outputs, log_prior = self._network(features), None
        advantages = rows.read(self._network, outputs, observations) * _ADVANTAGE_GAIN
        values = rows.share_out(outputs[:, -1:] * _VALUE_GAIN)
        q = values + advantages - advantages.mean(-1, keepdim=True)
        q, steps = q.view(self._length + 1, -1, *rows.shape), batch.steps._replace(rewards=rewards)
        if (allowed := observations.get(_ALLOWED)) is not None:
            log_prior = masked(None, allowed).view(q.shape)
        targets = retrace(q + optimism, steps, _GAMMA, _TAU, _LAMBDA, log_prior)
        loss = td_loss(q, steps, targets, batch.valid) / (2 * _VALUE_GAIN) ** 2
        return descend(loss, rates, self._optimizer)
