"""A log as plain numbers, with a policy's choices beside the logged ones."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from softq_torch.replay.dataset import Dataset
from softq_torch.spaces.actions import ActionSpec, StagedActions
from softq_torch.spaces.leaves import Leaf
from softq_torch.spaces.observations import ObservationSpec

_ROWS_AT_ONCE, _MOST_FEATURES = 1024, 256
_ALIKE = 0.02  # amounts this near, as a share of their range, count as the same action
_AT_THE_LIMIT, _BEYOND = 0.05, 3


class Trajectories(NamedTuple):
    """A log's ``R`` rows, in which a filler with the final observation follows each episode."""

    states: Tensor  # [R, F]
    logged: Tensor  # [R, C], the logged action's features
    chosen: Tensor  # [R, C], those of the policy's
    agrees: Tensor  # [R], whether the two are the same
    rewards: Tensor
    terminated: Tensor  # before the time limit
    valid: Tensor
    times: Tensor  # the steps into the episode
    episodes: Tensor  # each row's
    longest: int  # of the episodes
    horizon: int  # the time limit, or a guess well past the longest episode if the log shows none


def trajectories_of(
    data: Dataset, spec: ObservationSpec, actions: ActionSpec, chosen: np.ndarray
) -> Trajectories:
    """``chosen`` is the policy's action in each row, or -1 if the log has no such action."""
    steps, times = data.steps, data.steps_into_episode()
    tables = {name: _table(data, spec, name) for name in spec.groups()}
    states = [_features(x, data.observations[x.name]) for x in spec.leaves if not x.group]
    states += [_standardised(_moments(table)) for table in tables.values()]
    if spec.numbered:
        table = tables[spec.numbered]
        both = [_row_features(table, own, len(actions)) for own in (steps["actions"], chosen)]
        agrees = steps["actions"] == chosen
    else:
        both, agrees = _action_features(actions, steps["actions"], chosen)
    horizon = _horizon(times[~steps["valid"]], steps["truncated"][times == times.max() - 1])
    arrays = (
        np.concatenate(states, 1, dtype=np.float32),
        *both,
        agrees & steps["valid"],
        steps["rewards"].astype(np.float32),
        steps["terminated"] & (times < horizon - 1),
        steps["valid"],
        times,
        np.cumsum(times == 0) - 1,
    )
    return Trajectories._make([*map(torch.from_numpy, arrays), int(times.max()), horizon])


def _horizon(lengths: np.ndarray, longest_are_cut: np.ndarray) -> int:
    """The longest episode has met a time limit if it was truncated, or many are as long."""
    longest = int(lengths.max())
    is_common = np.count_nonzero(lengths == longest) > max(_AT_THE_LIMIT * len(lengths), 1)
    return longest if longest_are_cut.any() or is_common else _BEYOND * longest


def _features(leaf: Leaf, values: np.ndarray) -> np.ndarray:
    values = values.reshape(len(values), -1)
    if leaf.missing:
        gaps = np.isnan(values)
        means = np.where(gaps, 0, values).sum(0, float) / (~gaps).sum(0).clip(1)
        values = np.concatenate([np.where(gaps, means, values), gaps[:, list(leaf.missing)]], 1)
    if leaf.kind != "categorical":
        return _standardised(values)
    ranges = zip(values.T, leaf.low, leaf.high, strict=True)
    return np.concatenate([_one_hot(own - int(a), int(b - a) + 1) for own, a, b in ranges], 1)


def _standardised(values: np.ndarray) -> np.ndarray:
    centres, deviations = values.mean(0, float), values.std(0, float)
    gains = 1 / np.where(deviations, deviations, 1)
    mixing = _mixing(len(gains)) if len(gains) > _MOST_FEATURES else None
    blocks = np.array_split(values, math.ceil(len(values) / _ROWS_AT_ONCE))
    scaled = (np.float32(2 * np.arcsinh((block - centres) * gains / 2)) for block in blocks)
    return np.concatenate([x if mixing is None else x @ mixing / len(gains) ** 0.5 for x in scaled])


def _table(data: Dataset, spec: ObservationSpec, group: str) -> np.ndarray:
    """Return a group of entities as standardised rows, ``[R, rows, columns]``."""
    leaves = [x for x in spec.leaves if x.group == group and x.holds != "edges"]
    parts = [np.moveaxis(data.observations[x.name], 1 + x.row_axis, 1) for x in leaves]
    table = np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], 2)
    return _standardised(table.reshape(-1, table.shape[2])).reshape(*table.shape[:2], -1)


def _moments(table: np.ndarray) -> np.ndarray:
    """These do not depend on the rows' order, and a flag's products pick out its row."""
    table = table[..., : math.isqrt(2 * _MOST_FEATURES)]
    products = (table.swapaxes(1, 2) @ table)[:, *np.triu_indices(table.shape[2])]
    return np.concatenate([table.sum(1), products], 1)


def _row_features(table: np.ndarray, actions: np.ndarray, count: int) -> np.ndarray:
    """An action is its row, and any action past the rows is a category."""
    rows = table.shape[1]
    own = table[np.arange(len(table)), actions.clip(0, rows - 1)] * (actions < rows)[:, None]
    others = _one_hot((actions - rows).clip(-1), max(count - rows, 1))
    return np.concatenate([own, others], 1, dtype=np.float32)


def _one_hot(codes: np.ndarray, count: int) -> np.ndarray:
    """Many categories get random codes, and -1 gets none."""
    table = (
        3 * np.eye(count, dtype=np.float32) if count <= _MOST_FEATURES else _mixing(count)[:, :64]
    )
    return table[codes] * (codes >= 0)[:, None]


def _mixing(count: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((count, _MOST_FEATURES), np.float32)


def _action_features(
    actions: ActionSpec, logged: np.ndarray, chosen: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the features of both, and where they are the same action."""
    sizes = actions.sizes if actions.index_shape else [len(actions)]
    is_amount = actions.is_amount if isinstance(actions, StagedActions) else [False] * len(sizes)
    logged, chosen = (x.reshape(len(x), -1).T for x in (logged, chosen))
    features: list[list[np.ndarray]] = [[], []]
    agrees = np.ones(logged.shape[1], bool)
    for own, other, size, amounts in zip(logged, chosen, sizes, is_amount, strict=True):
        agrees &= np.abs(own - other) <= amounts * _ALIKE * np.ptp(own)
        for columns, numbers in zip(features, (own, other), strict=True):
            scaled = (numbers[:, None] - own.mean()) / max(own.std(), 1)
            columns.append(2 * np.arcsinh(scaled) if amounts else _one_hot(numbers, size))
    return [np.concatenate(columns, 1, dtype=np.float32) for columns in features], agrees
