"""What every exported policy computes beside its network: its inputs' validity, and its action."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from softq_torch.core.policy import SoftQ
from softq_torch.networks.inputs import VectorInput
from softq_torch.spaces.actions import ActionSpec, StagedActions
from softq_torch.spaces.leaves import ENDS, Leaf
from softq_torch.spaces.observations import MASK, MEMORY, RECALLED

Arrays = Mapping[str, Tensor]
RANDOM = "random"  # an input of a policy that needs draws: uniform numbers from 0 to 1


def screened(agent: SoftQ, arrays: Arrays) -> tuple[dict[str, Tensor], Tensor]:
    """Return the arrays with harmless values for those that ``Policy.act`` would refuse.

    Also return which rows had none, ``[N]``. A category may come as a float.
    """
    safe, checks = dict(arrays), []
    for leaf in agent.observations.leaves:
        safe[leaf.name], is_fine = _screened_leaf(leaf, arrays)
        checks.append(is_fine)
    if MEMORY in arrays:  # it ends with 1 + the previous action's number
        state, actions = arrays[MEMORY], agent.actions
        counts = actions.sizes if actions.index_shape else [len(actions)]
        lows = [-math.inf] * (agent.state_size - len(counts)) + [0] * len(counts)
        highs = [math.inf] * (agent.state_size - len(counts)) + counts
        is_fine = _is_finite(state)
        if not agent.observations.numbered:
            is_fine = is_fine & (state >= torch.tensor(lows)) & (state <= torch.tensor(highs))
        safe[MEMORY] = torch.where(is_fine, state, 0.0)
        checks.append(is_fine)
    rows = [check.reshape(check.shape[0], -1) for check in checks]
    return safe, (torch.cat(rows, 1) if rows[1:] else rows[0]).all(1)


def noise_in(agent: SoftQ, arrays: Arrays) -> tuple[Tensor | None, Tensor | None]:
    """Return the Gumbel noise of a policy that draws, and which rows' numbers were in range."""
    if RANDOM not in arrays:
        return None, None
    numbers = arrays[RANDOM]
    noise = -(-numbers.clamp(1e-7, 1 - 1e-7).log()).log()
    noise = noise.unflatten(1, agent.factors.shape) if agent.factors.shape[1:] else noise
    return noise, ((numbers >= 0) & (numbers <= 1)).all(1)


def limits_of(agent: SoftQ) -> dict[str, dict[str, float]]:
    prices = agent.multipliers
    return {name: {"limit": own, "multiplier": prices[name]} for name, own in agent.limits.items()}


def has_a_legal_action(actions: ActionSpec, arrays: Arrays) -> Tensor | None:
    if MASK not in arrays:
        return None
    if not actions.index_shape:
        return arrays[MASK].any(1)
    return torch.stack([own.any(1) for own in arrays[MASK].split(actions.sizes, 1)], 1).all(1)


def action_values(agent: SoftQ, indices: Tensor) -> Tensor:
    """``ActionSpec.values``, in tensors."""
    actions = agent.actions
    if actions.table.dtype.kind == "U":  # the caller looks the word up
        return indices
    if agent.observations.numbered:  # Discrete actions, however many there are
        return indices + actions.table[0].item()
    table = torch.tensor(actions.table)
    shape = actions.values(np.zeros(actions.index_shape, int)).shape
    if not isinstance(actions, StagedActions):
        return table[indices + torch.tensor(actions.row_starts)].reshape(-1, *shape)
    lows, highs, steps = map(torch.tensor, actions.grid)
    values = torch.where(indices + 1 < torch.tensor(actions.counts), lows + indices * steps, highs)
    if any(actions.is_whole):
        values = torch.where(torch.tensor(actions.is_whole), values.long().double(), values)
    return values.to(table.dtype).reshape(-1, *shape)


def next_state(agent: SoftQ, observations: Arrays, indices: Tensor) -> Tensor:
    count = agent.actions.dimensions
    return torch.cat([observations[RECALLED][:, :-count], indices.reshape(-1, count) + 1.0], 1)


def needs_float64(agent: SoftQ) -> bool:
    """Whether float32 would round some input by more than a thousandth of its deviation."""
    parts = (part for part in agent.modules() if isinstance(part, VectorInput))
    return any(
        (part.centre.abs() * part.gain).max() > 2**14
        for part in parts
        if part.centre.dtype == torch.float64
    )


def _screened_leaf(leaf: Leaf, arrays: Arrays) -> tuple[Tensor, Tensor]:
    values = arrays[leaf.name]
    if leaf.kind == "categorical":
        low, high = (
            torch.tensor(x).to(values.dtype).view(leaf.shape) for x in (leaf.low, leaf.high)
        )
        is_fine = (values >= low) & (values <= high)
        if values.is_floating_point():
            is_fine = is_fine & (values == values.floor())
        return torch.where(is_fine, values, low).long(), is_fine
    if not values.is_floating_point():
        return values, torch.ones_like(values.reshape(values.shape[0], -1)[:, :1], dtype=torch.bool)
    is_fine = _is_finite(values)
    if leaf.missing:
        is_fine = is_fine | (values.isnan() & torch.tensor(leaf.may_be_missing))
    if leaf.is_board:
        is_fine = is_fine & (values == values.floor())
    if leaf.holds == "edges":
        ends, nodes = values[..., :ENDS], arrays[str(leaf.group)].shape[1]
        is_fine = torch.cat([(ends >= 0) & (ends < nodes), is_fine[..., ENDS:]], -1)
    return torch.where(is_fine, values, 0.0), is_fine


def _is_finite(values: Tensor) -> Tensor:
    return values.abs() < math.inf
