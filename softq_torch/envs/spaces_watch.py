"""Noticing an action space that changes, since a network's outputs cannot."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from softq_torch.envs.foreign import layers_of
from softq_torch.envs.games.turns import is_a_game
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.errors import BadValueError, UserError
from softq_torch.spaces.action_spaces import actions_of
from softq_torch.spaces.actions import ActionSpec

_REMEDY = (
    "Give it one action_space with every action that can occur, and mark those that are legal now "
    "in info['action_mask']."
)


class ActionSpaceWatch:
    """``holder.action_space is not space`` is the quick sign that a :meth:`check` is due."""

    def __init__(self, env: gym.Env) -> None:
        self._env, self.space = env, env.action_space
        self._form, self._text = _form(self.space), str(self.space)
        *wrappers, inner = layers_of(env)
        own = (each for each in wrappers if getattr(each, "_action_space", None) is not None)
        self.holder = next(own, env.unwrapped if is_a_game(inner) else inner)

    def check(self) -> None:
        self.space = self.holder.action_space
        if _form(self.space) != self._form:
            raise BadValueError(
                f"the action_space {self.space}, where it had {self._text}", _REMEDY
            )


def require_actions(env: gym.Env, actions: ActionSpec, recipe: EnvRecipe) -> None:
    own = actions_of(env.action_space, recipe.action_bins, recipe.id)
    if own.numbered_like(actions).sizes != actions.sizes:
        raise UserError(
            f"A copy of {recipe.id} has the action_space {env.action_space}, where the first had "
            f"{' × '.join(map(str, actions.sizes))} actions. {_REMEDY}"
        )


def _form(space: Any) -> Any:
    """Much quicker to compare than the spaces are."""
    if isinstance(space, spaces.Discrete):
        return int(space.n), int(space.start)
    if isinstance(space, spaces.Box):
        return space.low.tobytes(), space.high.tobytes()
    if isinstance(space, spaces.MultiDiscrete):
        return np.asarray(space.nvec).tobytes(), space.start.tobytes()
    if isinstance(space, spaces.Dict):
        return [(name, _form(part)) for name, part in space.items()]
    return [*map(_form, space)] if isinstance(space, spaces.Tuple) else space.shape
