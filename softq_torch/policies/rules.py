"""A user's own rule: a plain function from one observation to one action."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import spaces

from softq_torch.envs.foreign import plain
from softq_torch.errors import UserError


class Rule:
    """A function with a parameter ``mask`` or ``agent`` gets those too, as ``Policy.act`` does.

    If it has a ``reset``, or is a method of something that has, that starts each episode.
    """

    def __init__(self, function: Callable[..., Any], name: str, guide: Any = None) -> None:
        """One with a ``guide``, a policy, looks ahead, and so also gets the ``env``."""
        self._function, self.name, self.guide = function, name, guide
        self._takes: set[str] = set()
        self.strays = 0  # how many of its actions were outside a Box's bounds
        with suppress(ValueError):  # a compiled function has no signature
            signature = inspect.signature(function)
            self._takes = signature.parameters.keys() & {"mask", "agent", *["env"] * bool(guide)}
            try:
                signature.bind(None, **dict.fromkeys(self._takes))
            except TypeError as error:
                raise UserError(
                    f"{name} must be a function of one observation: {error}. Give any other "
                    "argument a default, or bind it with functools.partial."
                ) from None

    def reset(self) -> None:
        owner = getattr(self._function, "__self__", self._function)
        if callable(reset := getattr(owner, "reset", None)):
            reset()

    def __call__(
        self, observation: Any, mask: Any = None, agent: Any = None, env: Any = None
    ) -> Any:
        if self.guide and env is None:
            raise UserError(f"{self.name} looks ahead, which needs an env of its own to play in.")
        offered = {"mask": mask, "agent": agent, "env": env}
        try:
            return self._function(observation, **{name: offered[name] for name in self._takes})
        except Exception as error:
            error.add_note(f"{self.name} was given the observation {observation!r:.300}.")
            raise

    def conformed(self, action: Any, space: spaces.Space) -> Any:
        """Return one of its actions in the shapes and dtypes of the env's space."""
        try:
            return self._conformed(plain(action), space)
        except (TypeError, ValueError, LookupError):
            raise UserError(
                f"{self.name} returned {action!r:.100}, which is no action of {space}. It must "
                "take one observation, and return one action as the env's step takes it."
            ) from None

    def _conformed(self, action: Any, space: spaces.Space) -> Any:
        if isinstance(space, spaces.Dict):
            if not isinstance(action, Mapping) or len(action) != len(space):
                raise ValueError
            return {key: self._conformed(action[key], part) for key, part in space.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(self._conformed(*pair) for pair in zip(action, space, strict=True))
        values = np.asarray(action).reshape(space.shape or ())
        if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise ValueError
        if isinstance(space, spaces.Box):
            values = values if space.dtype.kind == "f" else values.astype(float).round()
            own = values.astype(space.dtype)
            # It is the rule as it is used today, so the env decides what such an amount does.
            self.strays += bool(((own < space.low) | (own > space.high)).any())
            return own
        own = values.astype(space.dtype)
        if (own != values).any() or own not in space:
            raise ValueError
        return own if own.ndim else own.item()
