"""What people take for a Gymnasium env, and is not quite one."""

import re
import sys
import traceback
from typing import Any

import gymnasium as gym
import numpy as np

from softq_torch.envs.games.turns import Turns, is_a_game
from softq_torch.errors import BadValueError, UserError

NEW_API = (
    "Gymnasium needs reset(self, *, seed=None, options=None) to return (obs, info), and step to "
    "return (obs, reward, terminated, truncated, info). Update it, or wrap it with the "
    "package shimmy."
)
_STOCK = "gymnasium", "ale_py", "minatar", "minigrid", "softq_torch"


def as_env(made: Any, name: str) -> gym.Env:
    """Return what a factory made as a Gymnasium env, or say why it is none."""
    kind = type(made).__name__
    if not isinstance(made, gym.Env) and hasattr(made, "num_envs"):
        raise UserError(
            f"{name} is a vector env, {kind}. Give an id or a function that makes one env, and set "
            "env.num_envs: the trainer makes the copies."
        )
    if isinstance(made, type):
        raise UserError(
            f"{name} gave the class {made.__name__}. Call it: lambda: {made.__name__}()."
        )
    if is_a_game(made):
        return Turns(made)
    for needed in "reset", "step", "observation_space", "action_space":
        value = getattr(made, needed, None)
        if value is None or (needed.endswith("space") and not isinstance(value, gym.Space)):
            raise UserError(
                f"{name} is a {kind}, whose {needed} is {value!r:.40} and not Gymnasium's. "
                "Subclass gymnasium.Env with spaces from gymnasium.spaces, or wrap an env of the "
                "old Gym with the package shimmy."
            )
    return made if isinstance(made, gym.Env) else _Bare(made)


def layers_of(env: Any) -> list[Any]:
    """Return the wrappers, outermost first, and then the object that the user wrote."""
    layers = [env]
    while isinstance(layers[-1], gym.Wrapper):
        layers.append(layers[-1].env)
    return [*layers[:-1], layers[-1].bare if isinstance(layers[-1], _Bare | Turns) else layers[-1]]


def is_stock(layer: Any) -> bool:
    """Whether its class comes from Gymnasium, from a suite that we know, or from here."""
    return type(layer).__module__.partition(".")[0] in _STOCK


def plain(value: Any) -> Any:
    """Return it with arrays for tensors, which may have gradients or be on a GPU."""
    if type(value) is np.ndarray:
        return value
    if isinstance(value, dict):
        return {name: plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return tuple(map(plain, value)) if isinstance(value, tuple) else list(map(plain, value))
    torch = sys.modules.get("torch")
    if torch and isinstance(value, torch.Tensor):
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    return value


def explain_old_api(error: Exception) -> None:
    """Raise a plain error if this one came from calling the env, and not from inside it."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    if not frame.f_globals.get("__name__", "").startswith(("gymnasium.", "softq_torch.")):
        return
    if missing := re.search(r"reset\(\) got an unexpected keyword argument '(\w+)'", str(error)):
        raise BadValueError(f"an error because its reset takes no {missing[1]}", NEW_API) from None
    if "too many values to unpack (expected 5" in str(error):
        remedy = (
            "If the third of six is a cost, as in Safety-Gymnasium, set constraints.cost=LIMIT."
        )
        raise BadValueError("more than five values from step", remedy) from None
    if "unpack" in str(error):
        method = "step" if "expected 5" in str(error) else "reset or step"
        raise BadValueError(f"the old Gym API's result of {method} ({error})", NEW_API) from None


class Lent(gym.Wrapper):
    """The one env that there is. Whoever made it closes it."""

    def reset(self, **arguments: Any) -> Any:
        return self.env.reset(**arguments)  # with no options=, which a bare reset may not take

    def close(self) -> None:
        pass


class _Bare(gym.Env):
    """A class with an env's methods that does not inherit from ``gymnasium.Env``."""

    def __init__(self, bare: Any) -> None:
        self.bare = bare
        self.observation_space, self.action_space = bare.observation_space, bare.action_space
        for name in "reset", "step", "render", "close", "render_mode", "metadata":
            if hasattr(bare, name):
                setattr(self, name, getattr(bare, name))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.bare, name)
