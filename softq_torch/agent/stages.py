"""Choosing an action stage by stage, and listing such actions for a user."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from softq_torch.agent.base import SoftQ
from softq_torch.losses.steps import at_actions
from softq_torch.networks.staged_rows import StagedRows
from softq_torch.spaces.actions import MAX_ACTIONS
from softq_torch.spaces.observations import CHOSEN

Arrays = Mapping[str, Tensor]


def walk(agent: SoftQ, observations: Arrays, noise: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return the choices ``[N, S]``, and the logits ``[N, S, K]`` that each was made from.

    Each has the largest logit plus ``noise``. So no noise is greedy, and Gumbel noise a draw.
    """
    rows = agent.rows
    assert isinstance(rows, StagedRows)
    logits_of, digits, seen = agent.stage_logits(observations), rows.chosen(observations), []
    for stages in rows.stages.rounds:
        seen.append(logits := logits_of(digits, stages))
        best = (logits if noise is None else logits + noise[:, stages]).argmax(-1)
        digits = torch.cat([digits[:, : stages.start], best, digits[:, stages.stop :]], 1)
    return digits, torch.cat(seen, 1)


def shown(agent: SoftQ, observations: Arrays) -> tuple[Tensor, Tensor]:
    """Return Q and the policy's logits as a user gets them: of each combination, if few."""
    if not isinstance(agent.rows, StagedRows):
        return agent.rows.shown(*agent.q_and_logits(observations))
    observations = agent.recall(observations)
    if math.prod(agent.actions.sizes) > MAX_ACTIONS:
        return agent.q_and_logits({**observations, CHOSEN: walk(agent, observations)[0]})
    every = with_every_action(agent.rows, observations)
    q, logits = agent.q_and_logits(every)
    return summed(agent.rows, q, every), summed(agent.rows, logits.log_softmax(-1), every)


def with_every_action(rows: StagedRows, observations: Arrays) -> Arrays:
    """Repeat each observation with the choices of each combination, the last dimension fastest."""
    sizes, count = rows.actions.sizes, next(iter(observations.values())).shape[0]
    numbers = torch.arange(math.prod(sizes), device=rows.sizes.device)
    indices = [numbers // math.prod(sizes[d + 1 :]) % size for d, size in enumerate(sizes)]
    repeated = {
        name: x[:, None].expand(-1, len(numbers), *x.shape[1:]).flatten(0, 1)
        for name, x in observations.items()
    }
    return repeated | {CHOSEN: rows.digits(torch.stack(indices, 1)).repeat(count, 1)}


def summed(rows: StagedRows, values: Tensor, every: Arrays) -> Tensor:
    """Return the sum of each combination's entries, ``[N, combinations]``."""
    return at_actions(values, every[CHOSEN]).sum(-1).view(-1, math.prod(rows.actions.sizes))
