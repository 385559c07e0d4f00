"""The actions that a search tries in a state, with their learned Q."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from softq_torch.agent.acting import walk
from softq_torch.core.policy import SoftQ
from softq_torch.core.staged_actions import AutoregressiveFactors
from softq_torch.losses.targets import at_actions
from softq_torch.spaces.observations import CHOSEN, Observations
from softq_torch.support.transfer import upload

_MOST_LISTED, _DRAWS = 16, 8
_HOTTEST = 100.0  # times τ. A trained policy's own draws would all be next to its greedy action.


class Proposal(NamedTuple):
    indices: np.ndarray  # of the actions, the greedy one first
    q: np.ndarray
    handicaps: np.ndarray  # τ times how much rarer the prior makes each than the greedy action


@torch.inference_mode()
def proposals(agent: SoftQ, batch: Observations, rng: np.random.Generator) -> list[Proposal]:
    """Listed actions are the policy's likeliest, and others are drawn."""
    tensors = upload(batch, agent.device)
    if agent.actions.index_shape:
        found = _drawn(agent, tensors, rng)
    else:
        q, logits = agent.q_and_logits(tensors)
        order = logits.argsort(dim=1, descending=True, stable=True)[:, :_MOST_LISTED]
        found = order, q.gather(1, order), logits.gather(1, order)
    rows = zip(*(own.cpu().numpy() for own in found), strict=True)
    return [_distinct(agent.tau.item(), *row) for row in rows]


def _drawn(
    agent: SoftQ, tensors: dict[str, Tensor], rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    count = len(next(iter(tensors.values())))
    each = {name: own.repeat_interleave(_DRAWS, 0) for name, own in tensors.items()}
    heat = np.array([0, *np.geomspace(1, _HOTTEST, _DRAWS - 1)])[:, None, None]
    noise = torch.from_numpy(heat * rng.gumbel(size=(count, _DRAWS, *agent.factors.shape)))
    noise = noise.flatten(0, 1).to(agent.tau)
    if isinstance(agent.factors, AutoregressiveFactors):
        choices = walk(agent, each, noise)[0]
        indices = agent.factors.indices(choices)
        q, logits = agent.q_and_logits(each | {CHOSEN: choices})
    else:
        q, logits = agent.q_and_logits(each)
        indices = choices = (logits + noise).argmax(-1)
    # Each row's logits are known only up to a constant, and so is what they say of the prior.
    logits = logits.log_softmax(-1)
    q, logits = (at_actions(own, choices).sum(-1).view(count, _DRAWS) for own in (q, logits))
    return indices.view(count, _DRAWS, -1), q, logits


def _distinct(tau: float, indices: np.ndarray, q: np.ndarray, logits: np.ndarray) -> Proposal:
    kept = np.flatnonzero(logits > -np.inf) if logits[0] > -np.inf else np.zeros(1, int)
    if indices.ndim > 1:
        kept = kept[np.sort(np.unique(indices[kept], axis=0, return_index=True)[1])]
    q, gaps = q[kept].astype(float), logits[kept[1:]].astype(float) - logits[0]
    handicaps = np.append(0, q[1:] - q[0] - tau * gaps) if tau else np.zeros(len(q))
    return Proposal(indices[kept], q, handicaps)
