"""A function or a stored policy in the other seats of a game that is being learned."""

from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np

from softq_torch.envs.games.turns import Turn
from softq_torch.policies.policy import Policy
from softq_torch.policies.rules import Rule


class FixedOpponent:
    """Calling it gives each copy of the game one of its own."""

    def __init__(self, player: Policy | Rule) -> None:
        self._player = player

    def __call__(self) -> "FixedOpponent":
        if isinstance(self._player, Rule):  # which may remember
            with suppress(Exception):
                return FixedOpponent(deepcopy(self._player))
        return FixedOpponent(self._player)

    def begin(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._player.reset()

    def move(self, turn: Turn) -> Any:
        player, (seen, mask, agent, space) = self._player, turn
        if isinstance(player, Rule):
            return player.conformed(player(deepcopy(seen), deepcopy(mask), agent), space)
        player._rng, player._expects_masks = self._rng, False  # an episode's seed fixes its draws
        return player.act(seen, greedy=False, mask=mask, agent=agent)
