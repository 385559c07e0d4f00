"""What a callback is given to reach into its run."""

import inspect
import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from softq_torch.envs.vector.sync import VectorEnv
from softq_torch.errors import UserError
from softq_torch.policies.policy import Policy, restore_policy, store_policy
from softq_torch.support import turns

log = logging.getLogger(__name__)


class Run:
    """The second argument of a callback that has one. It reaches the envs of training alone.

    What it sets, and the calls that change an env, are done again to a copy that replaces one that
    failed, and to all copies on a resume.
    """

    def __init__(self, envs: VectorEnv | None, policy: Callable[[], Policy]) -> None:
        self._own_envs, self._policy = envs, policy
        self._turn = turns.current()
        self._doubts: set[str] = set()

    @property
    def policy(self) -> Policy:
        """A copy of the policy as it is now. An env can be given it, as an opponent."""
        with turns.resumed(self._turn):
            return self._policy()

    def get_attr(self, name: str) -> list[Any]:
        """Return each copy's value of an attribute of the env, or of one of its wrappers."""
        with turns.resumed(self._turn):
            return self._envs.ask("get_attr", name)

    def set_attr(self, name: str, value: Any) -> None:
        """Give each copy its own copy of the value."""
        with turns.resumed(self._turn):
            if not all(self._envs.ask("set_attr", name, value)):
                self._warn(f"set_attr: the env had no attribute {name!r}. Check its spelling.")
        order = "set_attr", name
        self._envs.orders = [earlier for earlier in self._envs.orders if earlier[:2] != order]
        self._remember(*order, value)

    def call(self, name: str, *args: Any, **kwargs: Any) -> list[Any]:
        """Call a method of each copy, and return what each gave."""
        with turns.resumed(self._turn):
            answers = self._envs.ask("call", name, args, kwargs)
        # A simulator's own state cannot be seen, but a method that returns nothing is a command.
        if any(has_changed or result is None for result, has_changed in answers):
            self._remember("call", name, args, kwargs)
        return [result for result, _ in answers]

    @property
    def _envs(self) -> VectorEnv:
        if self._own_envs is None:
            raise UserError("This run learns from a data set, and has no envs of training.")
        return self._own_envs

    def _remember(self, method: str, name: str, *values: Any) -> None:
        try:
            values = _decoded(_encoded(values))  # the caller may go on to change its own
        except TypeError as error:
            self._warn(f"{method}: {name!r} will not survive a resume, since {error}")
        self._envs.orders.append((method, name, *values))

    def _warn(self, doubt: str) -> None:
        if doubt not in self._doubts:
            self._doubts.add(doubt)
            log.warning(doubt)


def wants_the_run(callback: Callable[..., Any]) -> bool:
    """A second parameter with a default is the callback's own, unless it is ``run=None``."""
    try:
        parameters = list(inspect.signature(callback).parameters.values())
    except ValueError:  # a compiled function has no signature
        return False
    if len(parameters) < 2 or parameters[1].kind > inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return False
    second = parameters[1]
    return second.default is second.empty or (second.name == "run" and second.default is None)


def stored_orders(envs: VectorEnv) -> list[Any]:
    stored = []
    for method, name, *values in envs.orders:
        try:
            stored.append([method, name, _encoded(values)])
        except TypeError:
            stored.append([method, name, None])
    return stored


def restore_orders(envs: VectorEnv, stored: list[Any]) -> None:
    for method, name, values in stored:
        if values is None:
            envs.recipe.shared.notify(
                f"The callback's {method} of {name!r} could not be saved, so the envs resume "
                "without it until the callback does it again."
            )
        else:
            order = method, name, *_decoded(values)
            envs.ask(*order)
            envs.orders.append(order)


def _encoded(value: Any) -> list[Any]:
    """Tag each part with its type, since a checkpoint holds no objects and keeps few types."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes):
        return ["plain", value]
    if kind in (list, tuple, set):
        return [kind.__name__, [*map(_encoded, value)]]
    if kind is dict:
        return ["dict", [*map(_encoded, value.items())]]
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return ["array" if isinstance(value, np.ndarray) else "scalar", np.array(value)]
    if isinstance(value, torch.Tensor):
        return ["plain", value.detach().clone()]
    if isinstance(value, Mapping) and all(isinstance(v, torch.Tensor) for v in value.values()):
        return _encoded(dict(value))  # a module's weights
    if isinstance(value, Policy):
        return ["policy", store_policy(value)]
    raise TypeError(
        f"a checkpoint cannot hold a {kind.__name__}. It takes numbers, text, arrays, tensors and "
        "policies, and lists and dictionaries of them."
    )


def _decoded(stored: list[Any]) -> Any:
    kind, value = stored
    if kind in ("array", "scalar"):
        return np.asarray(value) if kind == "array" else np.asarray(value)[()]
    if kind == "policy":
        return restore_policy(value)
    containers: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "dict": dict}
    return containers[kind](map(_decoded, value)) if kind in containers else value
