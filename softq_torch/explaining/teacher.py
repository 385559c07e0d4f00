"""What a policy's Q says of some states: its action, what another costs, and what that turns on."""

import numpy as np
import torch

from softq_torch.agent.acting import Actor
from softq_torch.behaviors.playing import play
from softq_torch.core.policy import SoftQ
from softq_torch.core.staged_actions import AutoregressiveFactors
from softq_torch.programs.program import Mode
from softq_torch.spaces.observations import CHOSEN, Observations
from softq_torch.support.transfer import upload

_ROWS_AT_ONCE = 4096


def choices_of(agent: SoftQ, states: Observations) -> np.ndarray:
    """Return the numbers of the greedy actions, ``[N, dimensions]``."""
    blocks = [
        play(Actor(agent, _count(block), Mode.EAGER), block, np.random.default_rng(0), True)[0]
        for block in _blocks(states)
    ]
    return np.concatenate(blocks).reshape(_count(states), -1)


def votes_of(agent: SoftQ, states: Observations, choices: np.ndarray) -> list[np.ndarray]:
    """Return what each state gains in Q by each value that a dimension takes, ``[N, values]``.

    A gain is over the worst of those that the policy takes somewhere, since a tree takes no others.
    In a list of actions each has its own, so that one as good as the policy's costs nothing. With a
    row for each dimension, the policy's own value has all of it.
    """
    q, is_legal, places = _rows(agent, states, choices)
    is_taken = np.zeros(q.shape[1:], bool)
    is_taken[np.arange(q.shape[1]), places] = True
    # Under a prior, the policy may pass over a higher Q that it does not trust.
    costs = np.where(
        is_legal & is_taken, np.abs(q - np.take_along_axis(q, places[..., None], 2)), 0
    )
    worst = costs.max(2).sum(1, keepdims=True)
    floor = 1e-3 * worst.mean() + 1e-30
    if agent.actions.index_shape:
        return [worst + floor] * choices.shape[1]
    gains = np.where(is_legal[:, 0], worst - costs[:, 0], 0)
    return [(gains + floor * (np.arange(q.shape[2]) == choices))[:, is_taken[0]]]


def importances(agent: SoftQ, states: Observations, rng: np.random.Generator) -> np.ndarray:
    """Return the Q that the policy loses when it reads an input from another state, for each.

    That is permutation importance (Breiman 2001), as shares of the sum.
    """
    best, losses = _q_of(agent, states, choices_of(agent, states)), []
    for leaf in agent.observations.leaves:
        values = states[leaf.name]
        for entry in range(values[0].size):
            mixed = values.reshape(len(values), -1).copy()
            mixed[:, entry] = rng.permutation(mixed[:, entry])
            choices = choices_of(agent, states | {leaf.name: mixed.reshape(values.shape)})
            losses.append(np.abs(best - _q_of(agent, states, choices)).mean())
    return np.array(losses) / (sum(losses) or 1)


def _q_of(agent: SoftQ, states: Observations, choices: np.ndarray) -> np.ndarray:
    q, _, places = _rows(agent, states, choices)
    return np.take_along_axis(q, places[..., None], 2).sum((1, 2))


@torch.no_grad()
def _rows(
    agent: SoftQ, states: Observations, choices: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return Q and what is legal, ``[N, rows, K]``, and the choices' place in each row."""
    if isinstance(agent.factors, AutoregressiveFactors):
        choices = agent.factors.digits(torch.from_numpy(choices).to(agent.device)).cpu().numpy()
        states = states | {CHOSEN: choices}
    answers = [agent.q_and_logits(upload(block, agent.device)) for block in _blocks(states)]
    q, logits = (
        torch.cat(x).view(*choices.shape, -1).cpu().double().numpy()
        for x in zip(*answers, strict=True)
    )
    return q, logits > -np.inf, choices


def _count(states: Observations) -> int:
    return len(next(iter(states.values())))


def _blocks(states: Observations) -> list[Observations]:
    starts = range(0, _count(states), _ROWS_AT_ONCE)
    return [{name: x[at : at + _ROWS_AT_ONCE] for name, x in states.items()} for at in starts]
