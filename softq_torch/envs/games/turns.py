"""A game as a Gymnasium env, whose every step shows the agent that comes next."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
from gymnasium import spaces

from softq_torch.errors import UserError, import_extra
from softq_torch.spaces.observations import AGENT, MASK, SEEN, STATUS, Status


def is_a_game(made: Any) -> bool:
    return hasattr(made, "possible_agents") and not isinstance(made, type | gym.Env)


class Turns(gym.Env):
    """It follows PettingZoo's ``agent_iter``, so that copies of a game are like any other env's.

    A step's reward is what the agent that it shows has earned since its own last move. An agent
    that has left is shown once more, with its ``Status`` in the info, and that action is ignored.
    """

    def __init__(self, game: Any, name: str) -> None:
        self.bare = game
        pettingzoo = import_extra("pettingzoo", "games", f"{name}, which has several agents,")
        self.is_simultaneous = isinstance(game, pettingzoo.ParallelEnv)
        self.game = pettingzoo.utils.parallel_to_aec(game) if self.is_simultaneous else game
        self.is_simultaneous |= getattr(game, "metadata", {}).get("is_parallelizable", False)
        self.agents = list(game.possible_agents)
        self._numbers = {agent: number for number, agent in enumerate(self.agents)}
        seen, self.action_space = (self._shared(kind, name) for kind in ("observation", "action"))
        if isinstance(seen, spaces.Dict):
            seen = spaces.Dict([item for item in seen.items() if item[0] != MASK])
        self.observation_space = spaces.Dict({SEEN: seen, AGENT: spaces.Discrete(len(self.agents))})
        self._latest: Any = None
        self.render_mode = getattr(game, "render_mode", None)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self.game.reset(seed=seed)
        observation, _, _, _, info = self._shown()
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.game.step(action if self._status is Status.PLAYING else None)
        return self._shown()

    def render(self) -> Any:
        return self.game.render()

    def close(self) -> None:
        self.game.close()

    def _shown(self) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        seen, reward, terminated, truncated, given = self.game.last()
        self._status = Status(
            Status.TERMINATED if terminated else Status.TRUNCATED * bool(truncated)
        )
        if seen is None and self._status:  # some games show nothing to an agent that has left
            seen = self._latest
        self._latest, info = seen, {**given, STATUS: self._status}
        mask = info.pop(MASK, None)
        mask = seen.get(MASK, mask) if isinstance(seen, Mapping) else mask
        if mask is not None and not self._status:
            info[MASK] = mask
        is_over = bool(self._status) and len(self.game.agents) == 1
        observation = {SEEN: seen, AGENT: self._numbers[self.game.agent_selection]}
        return observation, reward, is_over, False, info

    def _shared(self, kind: str, name: str) -> spaces.Space:
        first, *others = (getattr(self.bare, f"{kind}_space")(agent) for agent in self.agents)
        for agent, space in zip(self.agents[1:], others, strict=True):
            if space != first:
                padding = "pad_observations_v0" if kind == "observation" else "pad_action_space_v0"
                raise UserError(
                    f"The agents of {name} share one network, but {self.agents[0]} has the {kind} "
                    f"space {first} and {agent} has {space}. Give fit a function that makes the "
                    f"game with one space for all, as SuperSuit's {padding} does."
                )
        return first
