"""An env or a game, as a search steps it."""

from typing import Any, NamedTuple

import numpy as np

from softq_torch.envs import masks
from softq_torch.envs.reader import as_reward
from softq_torch.spaces.observations import MASK, ObservationSpec


class View(NamedTuple):
    observation: Any
    mask: Any
    mover: Any = None


class Result(NamedTuple):
    view: View
    reward: float  # of the one who moved
    terminated: bool
    truncated: bool


def step_env(env: Any, action: Any, spec: ObservationSpec, clips: bool) -> Result:
    observation, reward, terminated, truncated, info = env.step(action)
    mask, reward = None, as_reward(reward)
    if spec.mask_source and not (terminated or truncated):
        mask = mask_of(env, observation, info, spec)
    reward = float(np.clip(reward, -1, 1)) if clips else reward
    return Result(View(observation, mask), reward, bool(terminated), bool(truncated))


def mask_of(env: Any, observation: Any, info: Any, spec: ObservationSpec) -> Any:
    """One in the observation is left for the policy to find."""
    if spec.mask_source == "info":
        return masks.look_up(("info", spec.mask_name), env, observation, info)
    if spec.mask_source != "method":
        return None
    found = getattr(env, "get_wrapper_attr", env.__getattribute__)(spec.mask_name)
    return found() if callable(found) else found


def step_game(game: Any, action: Any) -> Result:
    mover = game.agent_selection
    game.step(action)
    ends = any(game.terminations.values()), any(game.truncations.values())
    view = View(None, None) if any(ends) else view_of_game(game)
    return Result(view, float(game.rewards.get(mover, 0.0)), *ends)


def view_of_game(game: Any) -> View:
    mover = game.agent_selection
    return View(game.observe(mover), game.infos[mover].get(MASK), mover)
