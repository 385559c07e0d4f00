"""Games whose agents move at once, taken one agent at a time."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from softq_torch.errors import BadValueError
from softq_torch.spaces.observations import MASK


class InTurns:
    """The part of PettingZoo's turn-based API that ``Turns`` uses, for a parallel game.

    PettingZoo's own conversion drops a leaving agent's last reward, and asks more of a game than
    its API does. The game is stepped once every agent has chosen.
    """

    def __init__(self, game: Any) -> None:
        self._game = game
        self.rewards: Mapping[Any, Any] = {}  # of the latest call of step

    @property
    def agent_selection(self) -> Any:
        return self._queue[0]

    def reset(self, seed: int | None) -> None:
        seen, self._infos = self._game.reset(seed=seed)
        self._seen, self._earned = dict(seen), dict.fromkeys(self._game.possible_agents, 0.0)
        self._endings: dict[Any, tuple[bool, bool]] = {}
        self._actions: dict[Any, Any] = {}
        self.agents, self._queue = list(self._game.agents), deque(self._game.agents)

    def last(self) -> tuple[Any, float, bool, bool, Any]:
        agent = self._queue[0]
        info = self._infos.get(agent) if isinstance(self._infos, Mapping) else None
        ending = self._endings.get(agent, (False, False))
        return self._seen.get(agent), self._earned[agent], *ending, info or {}

    def step(self, action: Any) -> None:
        agent, self.rewards = self._queue.popleft(), {}
        self._earned[agent] = 0.0
        if agent in self._endings:
            self.agents.remove(agent)
        else:
            self._actions[agent] = action
        if not self._queue and self._actions:
            self._play_the_round()

    def _play_the_round(self) -> None:
        actions, self._actions = self._actions, {}
        seen, rewards, terminations, truncations, self._infos = self._game.step(actions)
        self._seen |= seen
        self._endings = {}
        for agent in actions:
            ending = bool(terminations.get(agent)), bool(truncations.get(agent))
            if any(ending) or agent not in self._game.agents:
                self._endings[agent] = ending if any(ending) else (True, False)
        joining = [a for a in self._game.agents if a not in actions]
        staying = [
            agent
            for agent in self._game.agents
            if agent not in self._endings
            and not (agent in joining and (terminations.get(agent) or truncations.get(agent)))
            and agent in seen
        ]
        if lacking := set(actions) - set(self._endings) - set(staying):
            remedy = "Give one to each agent that is still in the game."
            raise BadValueError(f"no observation for {min(map(str, lacking))}", remedy)
        self.agents = [*self._endings, *staying]
        self._queue = deque(self.agents)
        self.rewards = {agent: rewards.get(agent, 0.0) for agent in self.agents}
        for agent, reward in self.rewards.items():
            self._earned[agent] += reward


def has_a_part_for_each_agent(env: gym.Env) -> bool:
    both: Any = env.observation_space, env.action_space
    return all(isinstance(own, spaces.Tuple) for own in both) and len(set(map(len, both))) == 1


class TupleGame:
    """A Gymnasium env with an observation, an action and a reward for each agent, in lists."""

    def __init__(self, env: gym.Env) -> None:
        self.env, self.render, self.close = env, env.render, env.close
        self.possible_agents = list(range(len(env.action_space)))  # type: ignore[arg-type]

    def observation_space(self, agent: int) -> spaces.Space:
        return self.env.observation_space[agent]  # type: ignore[index]

    def action_space(self, agent: int) -> spaces.Space:
        return self.env.action_space[agent]  # type: ignore[index]

    def reset(self, seed: int | None) -> tuple[Any, Any]:
        seen, info = self.env.reset(seed=seed)
        self.agents = list(self.possible_agents)
        self._idle = {agent: self.action_space(agent).sample() for agent in self.agents}
        return dict(enumerate(seen)), self._infos(info)

    def step(self, actions: Mapping[int, Any]) -> tuple[Any, ...]:
        """An agent that has left repeats its last action, since the env wants one of each."""
        self._idle |= actions
        seen, *outcome, info = self.env.step(tuple(self._idle.values()))
        count = len(self.possible_agents)
        each = (np.broadcast_to(np.asarray(own), count).tolist() for own in outcome)
        rewards, ends, cuts = (dict(enumerate(own)) for own in each)
        self.agents = [agent for agent in self.agents if not (ends[agent] or cuts[agent])]
        return dict(enumerate(seen)), rewards, ends, cuts, self._infos(info)

    def _infos(self, info: Any) -> dict[int, Any]:
        """The first agent has the whole env's, so that each number counts once."""
        if not isinstance(info, Mapping):
            return dict(enumerate(info or ()))
        masks = info.get(MASK, info.get("action_masks"))
        if masks is None and self.env.has_wrapper_attr("action_masks"):
            masks = self.env.get_wrapper_attr("action_masks")()
        infos = {
            0: {key: value for key, value in info.items() if key not in (MASK, "action_masks")}
        }
        for agent, mask in enumerate(() if masks is None else masks):
            infos.setdefault(agent, {})[MASK] = mask
        return infos
