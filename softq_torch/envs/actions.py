"""Any supported action space, seen as a numbered list of actions."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from softq_torch.errors import UserError

MAX_ACTIONS = 4096


@dataclass(frozen=True, eq=False)
class ActionSpec:
    """``table[i]`` is what the env takes for action ``i``. The last dimension varies fastest."""

    table: np.ndarray

    @classmethod
    def from_space(cls, space: spaces.Space, bins: int | None, env_id: str) -> "ActionSpec":
        choices = _choices(space, bins, env_id)
        count = math.prod(map(len, choices))
        if count > MAX_ACTIONS:
            remedy = (
                "Lower env.action_bins" if bins else "Reduce them with a wrapper in env.wrappers"
            )
            raise UserError(
                f"{env_id} would have {count:,} actions ({space}), and the limit is "
                f"{MAX_ACTIONS:,} because the network has one output for each. {remedy}."
            )
        table = np.array(list(itertools.product(*choices)), dtype=space.dtype)
        return cls(table.reshape(count, *(space.shape or ())))

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "ActionSpec":
        return cls(np.array(stored["table"], dtype=stored["dtype"]))

    def to_dict(self) -> dict[str, Any]:
        return {"table": self.table.tolist(), "dtype": str(self.table.dtype)}

    @cached_property
    def sizes(self) -> list[int]:
        """The number of values in each dimension."""
        sizes = [len(np.unique(column)) for column in self.table.reshape(len(self), -1).T]
        return sizes if math.prod(sizes) == len(self) else [len(self)]  # a Box with no width

    def at(self, index: int) -> Any:
        """Return an action as the env takes it."""
        action = self.table[index]
        return action.copy() if action.ndim else action.item()

    def indices(self, actions: np.ndarray) -> np.ndarray:
        """Return the number of each of the env's actions, or -1. A Box action gets the nearest."""
        rows = self.table.reshape(len(self), -1).astype(float)
        distinct, inverse = np.unique(
            actions.reshape(len(actions), -1), axis=0, return_inverse=True
        )
        numbers = np.full(len(distinct), -1)
        for position, action in enumerate(distinct if distinct.shape[1] == rows.shape[1] else ()):
            distances = np.abs(rows - action).sum(1)
            if distances.min() == 0 or self.table.dtype.kind == "f":
                numbers[position] = distances.argmin()
        return numbers[inverse.ravel()]

    def __len__(self) -> int:
        return len(self.table)


def _choices(space: spaces.Space, bins: int | None, env_id: str) -> Sequence[Any]:
    """Return the values that each dimension of an action can take."""
    if bins and not isinstance(space, spaces.Box):
        raise UserError(
            f"env.action_bins={bins} is for Box actions; {env_id} has {space}. Drop it."
        )
    match space:
        case spaces.Discrete():
            return [range(space.start, space.start + space.n)]
        case spaces.MultiDiscrete():
            starts_and_sizes = zip(space.start.flat, space.nvec.flat, strict=True)
            return [range(int(start), int(start) + int(size)) for start, size in starts_and_sizes]
        case spaces.MultiBinary():
            return [range(2)] * math.prod(space.shape)
        case spaces.Box() if not bins:
            raise UserError(
                f"{env_id} has continuous actions, {space}. "
                "Set env.action_bins=9 to discretise them."
            )
        case spaces.Box() if bins and space.is_bounded():
            return np.linspace(space.low.ravel(), space.high.ravel(), bins, axis=-1).tolist()
    raise UserError(
        f"{env_id} has actions that cannot be listed, {space}. Use a wrapper in env.wrappers to "
        "make them Discrete, MultiDiscrete, MultiBinary or a bounded Box."
    )
