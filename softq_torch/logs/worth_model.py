"""Fitted Q-evaluation: what is still to come after each logged step, under another policy."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from softq_torch.losses import Steps, soft_q_lambda
from softq_torch.losses.loss import td_errors
from softq_torch.networks.optimizer import Optimizer
from softq_torch.programs.program import Mode, Program

MEMBERS = 6
_WIDTH, _SEQUENCES, _LENGTH, _LAMBDA, _RATE = 48, 16, 8, 0.95, 0.01
_FEWEST_UPDATES, _MOST_UPDATES, _SWEEPS = 150, 1500, 40
_NO_MAXIMUM = 1e9  # at this temperature, the soft value is the mean under the prior
_ROWS_AT_ONCE = 8192


class Trail(NamedTuple):
    """A log's ``R`` rows, in which a filler follows each episode, beside a policy's choices."""

    states: Tensor  # [R, F], with the time into the episode
    logged: Tensor  # [R, C], the logged action's features
    chosen: Tensor  # [R, C], those of the policy's
    agrees: Tensor  # [R], whether the two are the same
    rewards: Tensor
    ends: Tensor  # nothing more counts after this step
    is_cut: Tensor  # the log stops here, and the episode would have gone on
    valid: Tensor
    episodes: Tensor  # each row's


class Answers(NamedTuple):
    """Each member's, for each row, ``[MEMBERS, R]``."""

    of_logged: np.ndarray  # Q of the logged action
    of_chosen: np.ndarray  # V under the policy
    chances: np.ndarray  # that the logger takes the policy's action


class _Members(nn.Module):
    """Separate small networks, run as one. Each gives Q, and the logit that an action is logged."""

    def __init__(self, inputs: int, generator: torch.Generator) -> None:
        super().__init__()
        shapes = (inputs, _WIDTH), (_WIDTH, _WIDTH), (_WIDTH, 2)
        gains = 1.0, 1.0, 0.1
        self.weights = nn.ParameterList(
            torch.randn(MEMBERS, *shape, generator=generator) * gain / shape[0] ** 0.5
            for shape, gain in zip(shapes, gains, strict=True)
        )
        self.biases = nn.ParameterList(torch.zeros(MEMBERS, 1, shape[1]) for shape in shapes)

    def forward(self, trail: Trail, rows: Tensor) -> Tensor:
        """Return ``[MEMBERS, *rows, logged or chosen, Q or logit]``, for each member's own rows."""
        actions = torch.stack([trail.logged[rows], trail.chosen[rows]], -2)
        states = trail.states[rows].unsqueeze(-2).expand(*actions.shape[:-1], -1)
        values = torch.cat([states, actions], -1).flatten(1, -2)
        for layer, (weights, biases) in enumerate(zip(self.weights, self.biases, strict=True)):
            if layer:
                values = nn.functional.layer_norm(values, (_WIDTH,)).relu()
            values = torch.baddbmm(biases, values, weights)
        return values.view(*actions.shape[:-1], 2)


def fitted(trail: Trail, shares: np.ndarray, unit: float, seed: int) -> Answers:
    """Member ``m`` learns from the episodes that ``shares[m]`` marks. ``unit`` is Q's size."""
    generator = torch.Generator().manual_seed(seed)
    members = _Members(trail.states.shape[1] + trail.logged.shape[1], generator)
    optimizer = Optimizer(members, max_grad_norm=1.0, muon=False)
    own = torch.from_numpy(shares)[:, trail.episodes] & trail.valid
    places = [row.nonzero()[:, 0] for row in own]
    updates = math.ceil(_SWEEPS * len(places[0]) / (_SEQUENCES * _LENGTH))
    updates = min(max(updates, _FEWEST_UPDATES), _MOST_UPDATES)
    draws = [p[torch.randint(len(p), (updates, _SEQUENCES), generator=generator)] for p in places]
    # A sequence may start before its step, so that an episode's first steps count as often.
    starts = torch.stack(draws, 1)
    starts -= torch.randint(_LENGTH, starts.shape, generator=generator)
    offsets = torch.arange(_LENGTH + 1)[:, None]

    def step(first: Tensor, rates: Tensor) -> list[Tensor]:
        rows = (first[:, None] + offsets) % len(trail.valid)
        counts = own.gather(1, rows.flatten(1)).view_as(rows)
        with torch.enable_grad():
            loss = _loss(members(trail, rows), trail, rows, counts, unit)
            return [optimizer.step(optimizer.gradient(loss), rates)]

    program = Program(step, Mode.TAPED, "the estimate's update")
    for count, first in enumerate(starts, 1):
        program(first, torch.tensor(optimizer.rates(_RATE * (1 - (count - 1) / updates), count)))
    with torch.no_grad():
        blocks = torch.arange(len(trail.valid)).split(_ROWS_AT_ONCE)
        outputs = torch.cat(
            [members(trail, rows.expand(MEMBERS, -1)) for rows in blocks], 1
        ).double()
    q = (outputs[..., 0] * unit).numpy()
    return Answers(q[..., 0], q[..., 1], outputs[..., 1, 1].exp().clamp_max(1).numpy())


def _loss(outputs: Tensor, trail: Trail, rows: Tensor, counts: Tensor, unit: float) -> Tensor:
    """The target is the paper's, over two actions: the logged one, and the policy's own."""
    outputs, rows, counts = (x.transpose(0, 1).flatten(1, 2) for x in (outputs, rows, counts))
    q, logits = outputs.unbind(-1)
    agrees, taken, valid = trail.agrees[rows], rows[:-1], counts[:-1]
    policy = torch.stack([agrees, ~agrees], -1).float().log()
    steps = Steps(
        torch.zeros_like(taken), trail.rewards[taken] / unit, trail.ends[taken], trail.is_cut[taken]
    )
    targets = soft_q_lambda(q, steps, 1.0, _NO_MAXIMUM, _LAMBDA, policy)
    errors = td_errors(q, steps, targets, valid)
    # Told apart from the policy's own, a logged action has the odds of the logger's chance of it.
    of_logger = (softplus(-logits[:-1, :, 0]) + softplus(logits[:-1, :, 1])) * valid
    return (errors.square() + 0.1 * of_logger).mean()
