"""What random play shows of a game: whether its agents are a team, and if it hides anything."""

import numpy as np

from softq_torch.envs.facts import GameKind
from softq_torch.envs.fingerprints import fingerprint
from softq_torch.envs.games.turns import Turns
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.masks import allowed, opened
from softq_torch.spaces.observations import AGENT, MASK, STATUS

_GAMES, _FEWEST_GAMES, _STEPS, _LONGEST_GAME = 200, 12, 2000, 1000
_CLEARLY = 3.0  # standard errors of a correlation


def kind_of(env: Turns, actions: ActionSpec, seed: int, declared: str) -> GameKind:
    """Only rewards that are all equal, or that cancel, leave no doubt."""
    returns, rewards, hides = _random_games(env, actions, seed)
    paid = [own for own in rewards if own.any() and len(own) > 1]
    if declared != "auto" or len(env.agents) == 1:
        kind, is_sure = "team" if declared == "auto" else declared, True
    elif not paid:
        kind, is_sure = "team" if env.is_simultaneous else "rivals", False
    elif all(np.ptp(own) <= 1e-9 * np.abs(own).max() for own in paid):
        kind, is_sure = "team", True
    elif all(abs(own.sum()) <= 1e-6 * np.abs(own).max() for own in paid):
        kind, is_sure = "rivals", True
    else:
        with np.errstate(all="ignore"):  # a return that never varies has no correlation
            lowest = np.nan_to_num(np.corrcoef(returns.T)).min()
        kind, is_sure = "rivals" if lowest < -_CLEARLY / len(returns) ** 0.5 else "team", False
    return GameKind(kind, hides and kind == "rivals", is_sure)


def _random_games(
    env: Turns, actions: ActionSpec, seed: int
) -> tuple[np.ndarray, list[np.ndarray], bool]:
    """Return each game's returns, each move's rewards, and whether a view left something open."""
    rng, rewards = np.random.default_rng(seed), []
    returns: list[np.ndarray] = []
    others: dict[int, int] = {}  # for what an agent sees, what all of them do
    hides, steps = env.is_simultaneous, 0
    while len(returns) < _FEWEST_GAMES or (len(returns) < _GAMES and steps < _STEPS):
        observation, info = env.reset(seed=int(rng.integers(2**31)))
        returns.append(own := np.zeros(len(env.agents)))
        for _ in range(_LONGEST_GAME):
            has_left = info[STATUS]
            if not (hides or has_left):
                views = fingerprint([env.bare.observe(agent) for agent in env.game.agents])
                view = fingerprint([observation[AGENT], env.turn.observation])
                hides = others.setdefault(view, views) != views
            legal = np.ones((1, 0), bool)
            if MASK in info:
                legal = opened(allowed(info[MASK], actions)[None], actions)
            action = actions.at(actions.draw(rng, legal)[0][0])
            observation, reward, is_over, _, info = env.step(action)
            own[observation[AGENT]] += reward
            if not has_left:
                rewards.append(np.array([*env.game.rewards.values()], float))
            steps += 1
            if is_over:
                break
    return np.array(returns), rewards, hides
