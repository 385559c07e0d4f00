"""Fitted Q-evaluation: what is still to come after each logged step, under another policy."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, silu, softplus

from softq_torch.core.optimizer import Optimizer, descend
from softq_torch.losses.targets import Backup, Steps, td_errors
from softq_torch.ope.trajectories import Trajectories
from softq_torch.programs.program import Mode, Program

MEMBERS = 6
_WIDTH, _SEQUENCES, _LENGTH, _LAMBDA, _RATE, _DECAY = 48, 16, 8, 0.95, 0.003, 0.3
_ADVANTAGE_GAIN, _LOGIT_GAIN = 0.2, 3.0
_FEWEST_UPDATES, _MOST_UPDATES, _SWEEPS = 200, 1200, 40
_ROWS_AT_ONCE = 512


class Answers(NamedTuple):
    """Each member's, for each row, ``[MEMBERS, rows]``."""

    of_logged: np.ndarray  # Q of the logged action
    of_chosen: np.ndarray  # V under the policy
    chances: np.ndarray  # that the logger takes the policy's action


class _Stack(nn.Module):
    """A small network for each member, run as one."""

    def __init__(self, inputs: int, outputs: int, generator: torch.Generator) -> None:
        super().__init__()
        shapes, gains = [(inputs, _WIDTH), (_WIDTH, _WIDTH), (_WIDTH, outputs)], (1.0, 1.0, 0.1)
        self.weights = nn.ParameterList(
            torch.randn(MEMBERS, *shape, generator=generator) * gain / shape[0] ** 0.5
            for shape, gain in zip(shapes, gains, strict=True)
        )
        self.biases = nn.ParameterList(torch.zeros(MEMBERS, 1, shape[1]) for shape in shapes)

    def forward(self, inputs: Tensor) -> Tensor:
        values = inputs.flatten(1, -2)
        for layer, (weights, biases) in enumerate(zip(self.weights, self.biases, strict=True)):
            values = torch.baddbmm(
                biases, silu(layer_norm(values, (_WIDTH,))) if layer else values, weights
            )
        return values.view(*inputs.shape[:-1], -1)


class Ensemble(nn.Module):
    """Q is V, plus how the logged action differs from the policy's.

    So V is trained at every step. As the Q of an action that the log lacks, it could drift freely.
    """

    def __init__(self, log: Trajectories, unit: float, generator: torch.Generator) -> None:
        super().__init__()
        self._log, self._unit, inputs = log, unit, log.states.shape[1] + 2
        self.of_states = _Stack(inputs, 1, generator)
        self.of_actions = _Stack(inputs + log.logged.shape[1], 2, generator)

    def forward(self, rows: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """Return Q, and the logit that an action is logged: ``[*rows, logged or chosen]``."""
        log = self._log
        times = times.clamp_max(log.longest)
        clock = [4 * times / log.longest - 2, 2 / (log.horizon - times + 1)]
        states = torch.cat([log.states[rows], torch.stack(clock, -1)], -1)
        pairs = [torch.cat([states, own[rows]], -1) for own in (log.logged, log.chosen)]
        advantages, logits = self.of_actions(torch.stack(pairs, -2)).unbind(-1)
        q = self.of_states(states) + _ADVANTAGE_GAIN * (advantages - advantages[..., 1:])
        return q, _LOGIT_GAIN * logits

    @torch.no_grad()
    def answers(self, rows: np.ndarray, times: np.ndarray) -> Answers:
        """Of the rows' states, as if met at those times. Ensemble may have rows of their own."""
        both = (torch.from_numpy(x).expand(MEMBERS, -1) for x in (rows, times))
        blocks = map(self, *(x.split(_ROWS_AT_ONCE, 1) for x in both))
        q, logits = (torch.cat(x, 1).double().numpy() for x in zip(*blocks, strict=True))
        q = q * self._unit
        return Answers(q[..., 0], q[..., 1], np.exp(logits[..., 1].clip(max=0)))


def fitted(log: Trajectories, shares: np.ndarray, unit: float, seed: int) -> Ensemble:
    """Member ``m`` learns from the episodes that ``shares[m]`` marks. ``unit`` is Q's size."""
    generator = torch.Generator().manual_seed(seed)
    members = Ensemble(log, unit, generator)
    optimizer = Optimizer(members, max_grad_norm=1.0, muon=False)
    own = torch.from_numpy(shares)[:, log.episodes] & log.valid
    places = [row.nonzero()[:, 0] for row in own]
    updates = math.ceil(_SWEEPS * len(places[0]) / (_SEQUENCES * _LENGTH))
    updates = min(max(updates, _FEWEST_UPDATES), _MOST_UPDATES)
    draws = [p[torch.randint(len(p), (updates, _SEQUENCES), generator=generator)] for p in places]
    # A sequence may start before its step, so that an episode's first steps count as often.
    starts = torch.stack(draws, 1)
    starts -= torch.randint(_LENGTH, starts.shape, generator=generator)
    offsets = torch.arange(_LENGTH + 1)[:, None]

    def step(first: Tensor, rates: Tensor) -> list[Tensor]:
        rows = (first[:, None] + offsets) % len(log.valid)
        counts = own.gather(1, rows.flatten(1)).view_as(rows)
        with torch.enable_grad():
            loss = _loss(log, unit, *members(rows, log.times[rows]), rows, counts)
            [norm] = descend(loss, rates, optimizer)
        optimizer.weights.mul_(1 - _DECAY * rates[0])
        return [norm]

    program = Program(step, Mode.TAPED, "the estimate's update")
    rate = _RATE * (_MOST_UPDATES / updates) ** 0.5
    for count, first in enumerate(starts, 1):
        program(first, torch.tensor(optimizer.rates(rate * (1 - (count - 1) / updates), count)))
    return members


def _loss(log: Trajectories, unit: float, *by_member: Tensor) -> Tensor:
    """The targets' recursion, over two actions: the logged one, and the policy's own.

    With c = λ·π, a trace would end at every other amount, and a long episode's values would not
    settle. Any c has the same fixed point, so it is λ (Harutyunyan et al. 2016).
    """
    q, logits, rows, counts = (x.transpose(0, 1).flatten(1, 2) for x in by_member)
    taken, valid = rows[:-1], counts[:-1]
    ends = log.terminated[taken] | (log.times[taken] == log.horizon - 1)
    is_cut = ~log.valid[rows[1:]] & ~ends
    steps = Steps(torch.zeros_like(taken), log.rewards[taken] / unit, ends, is_cut)
    backup = Backup(q, steps, 1.0, 0.0, torch.arange(2.0).log())
    errors = td_errors(q, steps, backup.returns(_LAMBDA, backup.q_taken()), valid)
    # Told apart from the policy's own, a logged action has the odds of the logger's chance of it.
    of_logger = (softplus(-logits[:-1, :, 0]) + softplus(logits[:-1, :, 1])) * valid
    return (errors.square() + 0.1 * of_logger).mean()
