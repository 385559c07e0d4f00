"""From an env in any form that Python callers give, to a function that makes it."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import gymnasium as gym

from softq_torch.envs.foreign import Lent, as_env
from softq_torch.envs.games.turns import is_a_game
from softq_torch.errors import UserError


def factory_of(env: Any, caller: str) -> Callable[..., gym.Env] | None:
    """Return None for an id, and for no env."""
    if env is None or isinstance(env, str):
        return None
    if is_a_game(env):
        return _copying(env, caller)
    if callable(env) and not isinstance(env, gym.Env):
        return env
    return _lending(as_env(env, f"The env given to {caller}"))


def _copying(game: Any, caller: str) -> Callable[..., Any]:
    def copied() -> Any:
        try:
            return deepcopy(game)
        except Exception as error:
            raise UserError(
                f"The game given to {caller} cannot be copied ({error}). Give its class, or a "
                "function that makes one."
            ) from None

    return copied


def _lending(env: gym.Env) -> Callable[..., gym.Env]:
    def lend(**kwargs: Any) -> gym.Env:
        if kwargs:
            raise UserError(f"env.kwargs={kwargs} comes too late for an env that is already made.")
        return Lent(env)

    return lend
