"""The tree of a search: which line to try next, and what each is worth. It knows no env.

Each action starts at its learned Q, and a line follows the highest upper confidence bound. An
action is worth the mean of its outcomes, and a state its best action. The backups are hard, since
a soft one can prefer many fair lines to one winning line.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

_EXPLORATION = 0.5  # in the spread of a node's learned values


class Node:
    """A state, with the actions that the policy proposes there. Values are its mover's."""

    def __init__(self, mover: Any) -> None:
        self.mover = mover
        self.value, self.is_closed = 0.0, False  # closed: every line from here has been ended

    def expand(self, actions: Sequence[Any], q: np.ndarray, handicaps: np.ndarray) -> None:
        """``handicaps`` are what the prior takes from each action's Q when one is chosen."""
        self.actions, self.q, self._handicaps = list(actions), q.astype(float), handicaps
        self.visits, self._closed = np.zeros(len(q)), np.zeros(len(q), bool)
        self.outcomes: list[dict[Hashable, Outcome]] = [{} for _ in q]
        self._spread = max(float(np.ptp(q)), 1e-9)
        self.value = float(self.q[self.merits().argmax()])

    def merits(self) -> np.ndarray:
        return self.q - self._handicaps

    def choose(self, skips_closed: bool) -> int:
        """By an upper confidence bound."""
        doubts = np.sqrt(math.log(2 + self.visits.sum()) / (0.1 + self.visits))
        bounds = self.merits() + _EXPLORATION * self._spread * doubts
        if skips_closed and not self.is_closed:
            bounds[self._closed] = -np.inf
        return int(bounds.argmax())

    def back_up(self, place: int, gamma: float) -> None:
        """An action is worth the mean of its outcomes, and a state its best action."""
        outcomes = self.outcomes[place].values()
        self.visits[place] += 1
        worth = [own.total(self, gamma) for own in outcomes]
        self.q[place] = sum(worth) / sum(own.count for own in outcomes)
        self._closed[place] = all(own.node is None or own.node.is_closed for own in outcomes)
        self.is_closed = bool(self._closed.all())
        self.value = float(self.q[self.merits().argmax()])


class Outcome:
    """The steps that took one action to one observation. After an end there is no node."""

    def __init__(self, node: Node | None, stand_in: float | None = None) -> None:
        self.node, self._stand_in = node, stand_in
        self.count, self.rewards = 0, 0.0

    def total(self, parent: Node, gamma: float) -> float:
        if self._stand_in is not None:
            return self.count * self._stand_in
        if self.node is None:
            return self.rewards
        # A player's own discount spans its move and the reply.
        factor = gamma if self.node.mover == parent.mover else -(gamma**0.5)
        return self.rewards + self.count * factor * self.node.value


def halvings(candidates: int, simulations: int) -> list[tuple[int, int]]:
    """Return, for each round, how many of the best actions stay in it and the visits of each.

    This is sequential halving (Karnin et al. 2013), as at the root of Danihelka et al. (2022).
    """
    rounds, count = [], min(candidates, simulations)
    left = math.ceil(math.log2(count)) if count > 1 else 0
    while left and simulations >= count:
        visits = max(simulations // (left * count), 1)
        rounds.append((count, visits))
        simulations, left, count = simulations - count * visits, left - 1, math.ceil(count / 2)
    return rounds
