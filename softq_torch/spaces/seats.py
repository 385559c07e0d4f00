"""Agents with unlike spaces, laid into the one pair of spaces that their shared network has."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from softq_torch.errors import UserError

ALIKE = -1


class Seat(NamedTuple):
    """Each kind of observation is a part of its own, which is blank on the other kinds' turns.

    Discrete actions are the first of one list, under a mask. Others are a part of a Tuple each.
    """

    view: int = ALIKE  # the number of its kind of observation
    part: int = ALIKE  # that of its kind of action, in a Tuple
    parts: int = 0
    first: int = 0  # its first Discrete action
    size: int = 0  # the number of those
    most: int = 0  # that any agent has

    def own_action(self, shared: Any) -> Any:
        if self.size:
            return int(shared) + self.first
        return shared if self.part == ALIKE else shared[self.part]

    def shared_mask(self, own: Any) -> Any:
        if self.size:
            legal = np.ones(self.size) if own is None else np.ravel(own)
            return np.concatenate([legal, np.zeros(self.most - self.size)])
        if own is None or self.part == ALIKE:
            return own
        return tuple(own if part == self.part else None for part in range(self.parts))


def shared_observations(own: Sequence[spaces.Space]) -> tuple[spaces.Space, list[int]]:
    """Return the one space, and each agent's ``view``."""
    kinds, numbers = _kinds(own)
    if len(kinds) == 1:
        return kinds[0], [ALIKE] * len(own)
    return spaces.Tuple(kinds), numbers


def shared_actions(own: Sequence[Any]) -> tuple[spaces.Space, list[Seat]]:
    kinds, numbers = _kinds(own)
    if len(kinds) == 1:
        return kinds[0], [Seat()] * len(own)
    if all(isinstance(kind, spaces.Discrete) for kind in kinds):
        most = max(int(space.n) for space in own)
        seats = [Seat(first=int(space.start), size=int(space.n), most=most) for space in own]
        return spaces.Discrete(most), seats
    return spaces.Tuple(kinds), [Seat(part=number, parts=len(kinds)) for number in numbers]


def blank(space: spaces.Space) -> Any:
    """Return zeros, or the first of each category."""
    match space:
        case spaces.Dict():
            return {key: blank(part) for key, part in space.items()}
        case spaces.Tuple():
            return tuple(map(blank, space))
        case spaces.Discrete() | spaces.MultiDiscrete():
            return space.start
        case spaces.Box() | spaces.MultiBinary():
            return np.zeros(space.shape, space.dtype)
    raise UserError(
        f"The game's agents have unlike spaces, and one has {space}, which has no fixed shape. "
        "Give every agent that same space, or make it a Box."
    )


def _kinds(own: Sequence[spaces.Space]) -> tuple[list[spaces.Space], list[int]]:
    kinds = [space for place, space in enumerate(own) if space not in own[:place]]
    return kinds, list(map(kinds.index, own))
