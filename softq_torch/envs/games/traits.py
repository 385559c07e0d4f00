"""What kind of game it is, as random play shows."""

from typing import NamedTuple

import numpy as np

from softq_torch.envs.fingerprints import fingerprint
from softq_torch.envs.games.turns import Turns
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.masks import allowed
from softq_torch.spaces.observations import AGENT, MASK, SEEN, STATUS

_GAMES, _FEWEST_GAMES, _STEPS, _LONGEST_GAME = 200, 12, 2000, 1000


class Traits(NamedTuple):
    is_team: bool  # the agents' returns rise and fall together
    hides_something: bool  # from an agent, that a rival knows or is choosing

    @property
    def advice(self) -> str:
        if self.hides_something:
            return "Play the drawn policy, with greedy=False: a rival could read the greedy one."
        return "Play the greedy policy: " + (
            "the agents are a team." if self.is_team else "no agent was seen to hide anything."
        )


def traits_of(env: Turns, actions: ActionSpec, seed: int) -> Traits:
    rng, steps = np.random.default_rng(seed), 0
    returns: list[np.ndarray] = []
    others: dict[int, int] = {}  # for what an agent sees, what all of them do
    hides = env.is_simultaneous
    while len(returns) < _FEWEST_GAMES or (len(returns) < _GAMES and steps < _STEPS):
        observation, info = env.reset(seed=int(rng.integers(2**31)))
        returns.append(own := np.zeros(len(env.agents)))
        for _ in range(_LONGEST_GAME):
            if not (hides or info[STATUS]):
                views = fingerprint([env.game.observe(agent) for agent in env.game.agents])
                view = fingerprint([observation[AGENT], observation[SEEN]])
                hides = others.setdefault(view, views) != views
            legal = allowed(info[MASK], actions) if MASK in info else np.ones(0, bool)
            action = actions.at(actions.draw(rng, legal[None])[0][0])
            observation, reward, is_over, _, info = env.step(action)
            own[observation[AGENT]] += reward
            steps += 1
            if is_over:
                break
    covariances = np.atleast_2d(np.cov(np.array(returns).T))
    # Where random play earns nothing, only the turns say anything: a team seldom takes them.
    is_team = bool((covariances >= 0).all()) if covariances.any() else env.is_simultaneous
    return Traits(is_team, hides and not is_team)
