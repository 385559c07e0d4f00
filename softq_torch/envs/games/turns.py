"""A game as a Gymnasium env, whose every step shows the agent that comes next."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from softq_torch.envs.games.parallel import InTurns
from softq_torch.errors import UserError
from softq_torch.spaces.observations import AGENT, MASK, SEEN, STATUS, Status
from softq_torch.spaces.seats import ALIKE, blank, shared_actions, shared_observations

_MOST_DEALS = 100


def is_a_game(made: Any) -> bool:
    return hasattr(made, "possible_agents") and not isinstance(made, type | gym.Env)


class Turn(NamedTuple):
    """As the game itself has it."""

    observation: Any
    mask: Any
    agent: Any
    action_space: spaces.Space


class Opponent(Protocol):
    def begin(self, rng: np.random.Generator) -> None: ...

    def move(self, turn: Turn) -> Any: ...


class Turns(gym.Env):
    """It follows PettingZoo's ``agent_iter``, so that copies of a game are like any other env's.

    A step's reward is what the agent that it shows has earned since its own last move. An agent
    that has left is shown once more, with its ``Status`` in the info, and that action is ignored.
    """

    shares_rewards = False  # each agent gets the mean of all that are in the game
    opponent: Opponent | None = None  # who has all seats but one, whose turns are not shown

    def __init__(self, game: Any) -> None:
        self.bare, self.is_simultaneous = game, not hasattr(game, "last")
        self.game = InTurns(game) if self.is_simultaneous else game
        self.is_simultaneous |= getattr(game, "metadata", {}).get("is_parallelizable", False)
        self.agents = list(game.possible_agents)
        self._numbers = {agent: number for number, agent in enumerate(self.agents)}
        self._own_actions = [game.action_space(agent) for agent in self.agents]
        self.action_space, seats = shared_actions(self._own_actions)
        seen, views = shared_observations(
            [_unmasked(game.observation_space(a)) for a in self.agents]
        )
        self.seats = [seat._replace(view=view) for seat, view in zip(seats, views, strict=True)]
        self._blanks = () if views[0] == ALIKE else blank(seen)
        self.observation_space = spaces.Dict({SEEN: seen, AGENT: spaces.Discrete(len(self.agents))})
        self._latest: dict[Any, Any] = {}
        self.render_mode = getattr(game, "render_mode", None)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        for _ in range(_MOST_DEALS):
            self.game.reset(seed=seed)
            self._shares: Counter[Any] = Counter()
            if self.opponent:
                self._ours = self.agents[self.np_random.integers(len(self.agents))]
                self.opponent.begin(self.np_random)
            if self._reaches_a_shown_turn():
                observation, _, _, _, info = self._shown()
                if not self._status:
                    return observation, info
            seed = int(self.np_random.integers(2**31))
        raise UserError(f"{_MOST_DEALS} games in a row were over before the policy had a move.")

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        seat = self.seats[self._numbers[self.turn.agent]]
        self._move(None if self._status else seat.own_action(action))
        self._reaches_a_shown_turn()
        return self._shown()

    def shared_action(self, own: Any) -> Any:
        """Return the action that ``step`` takes for this one, of the agent whose turn it is."""
        seat = self.seats[self._numbers[self.turn.agent]]
        if seat.part == ALIKE:
            return own - seat.first if seat.size else own
        return tuple(own if n == seat.part else x for n, x in enumerate(blank(self.action_space)))

    def render(self) -> Any:
        return self.bare.render()

    def close(self) -> None:
        getattr(self.bare, "close", lambda: None)()

    def _move(self, action: Any) -> None:
        self._shares.pop(self.game.agent_selection, None)
        self.game.step(action)
        if self.shares_rewards and action is not None and (rewards := self.game.rewards):
            self._shares.update(dict.fromkeys(rewards, sum(rewards.values()) / len(rewards)))

    def _reaches_a_shown_turn(self) -> bool:
        while self.opponent and self.game.agents and self.game.agent_selection != self._ours:
            self._look()
            self._move(None if self._status else self.opponent.move(self.turn))
        return bool(self.game.agents)

    def _look(self) -> tuple[float, dict[str, Any]]:
        agent = self.game.agent_selection
        seen, reward, terminated, truncated, given = self.game.last()
        self._status = Status(
            Status.TERMINATED if terminated else Status.TRUNCATED * bool(truncated)
        )
        if seen is None and self._status:  # some games show nothing to an agent that has left
            seen = self._latest.get(agent, blank(_unmasked(self.bare.observation_space(agent))))
        self._latest[agent], info = seen, {**given, STATUS: self._status}
        mask = info.pop(MASK, None)
        mask = seen.get(MASK, mask) if isinstance(seen, Mapping) else mask
        self.turn = Turn(seen, mask, agent, self._own_actions[self._numbers[agent]])
        return self._shares[agent] if self.shares_rewards else reward, info

    def _shown(self) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        reward, info = self._look()
        seen, mask, agent, _ = self.turn
        seat = self.seats[self._numbers[agent]]
        # A truncated agent's target goes on from its last mask, unless the game has cleared it.
        if self._status and (self._status is Status.TERMINATED or not _allows_something(mask)):
            mask = None
        if (mask := seat.shared_mask(mask)) is not None:
            info[MASK] = mask
        if seat.view != ALIKE:
            seen = tuple(seen if view == seat.view else x for view, x in enumerate(self._blanks))
        is_over = bool(self._status) and (bool(self.opponent) or len(self.game.agents) == 1)
        return {SEEN: seen, AGENT: self._numbers[agent]}, reward, is_over, False, info


def _unmasked(space: spaces.Space) -> spaces.Space:
    if not isinstance(space, spaces.Dict):
        return space
    return spaces.Dict([item for item in space.items() if item[0] != MASK])


def _allows_something(mask: Any) -> bool:
    if isinstance(mask, tuple | Mapping):
        parts = mask.values() if isinstance(mask, Mapping) else mask
        return all(part is None or _allows_something(part) for part in parts)
    return bool(np.any(mask))
