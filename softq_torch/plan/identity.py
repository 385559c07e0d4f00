"""A name for an env that has no id, by which reports tell it from another."""

import inspect
import zlib
from collections.abc import Mapping
from contextlib import suppress
from enum import Enum
from functools import partial
from pathlib import PurePath
from typing import Any

import gymnasium as gym
import numpy as np

from softq_torch.envs.foreign import layers_of
from softq_torch.envs.recipe import EnvRecipe

_INCIDENTAL = "self", "env", "render_mode", "verbose"
_LONGEST_VALUE = 40
_CHECKS = gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker
_OURS = "softq_torch.envs.foreign", "softq_torch.envs.normalizers"


def name_of_made(env: gym.Env, recipe: EnvRecipe) -> str:
    """Return the env and its wrappers with their arguments, as in ``Maze(size=5) in Noisy``."""
    *layers, inner = layers_of(env)

    def alike_in_all_copies(arguments: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in arguments.items() if name != recipe.index_kwarg}

    spec = getattr(inner, "spec", None)
    if isinstance(spec, gym.envs.registration.EnvSpec):
        name = _call(spec.id, alike_in_all_copies(spec.kwargs))
    else:
        kept = alike_in_all_copies(_kept_arguments(inner))
        # What the env does not show of its arguments, the function that made it may.
        given = _given_by(recipe.factory) if None in kept.values() or not kept else {}
        name = _call(type(inner).__name__, given | {k: v for k, v in kept.items() if v is not None})
    for layer in reversed(layers):
        if not isinstance(layer, _CHECKS) and not type(layer).__module__.startswith(_OURS):
            name += f" in {_call(type(layer).__name__, _kept_arguments(layer))}"
    return name


def _kept_arguments(made: Any) -> dict[str, Any]:
    """Return the constructor's arguments. One that is not kept under its own name is ``None``."""
    attributes, names = getattr(made, "__dict__", {}), []
    with suppress(ValueError):  # a compiled class has no signature
        names = list(filter(_matters, inspect.signature(type(made).__init__).parameters))
    return {name: attributes.get(name, attributes.get(f"_{name}")) for name in names}


def _given_by(factory: Any) -> dict[str, Any]:
    """Return the values that are bound to a function, or that its code has or reads."""
    if isinstance(factory, partial):
        return _given_by(factory.func) | {"args": factory.args or None} | factory.keywords
    if not inspect.isfunction(factory):
        return {}
    defaults = {name: p.default for name, p in inspect.signature(factory).parameters.items()}
    variables = inspect.getclosurevars(factory)
    constants = [c for c in factory.__code__.co_consts if c is not None and not inspect.iscode(c)]
    return {"constants": constants or None, **defaults, **variables.globals, **variables.nonlocals}


def _matters(name: str) -> bool:
    return name not in _INCIDENTAL and "seed" not in name


def _call(name: str, arguments: Mapping[str, Any]) -> str:
    texts = {k: _text(v) for k, v in arguments.items() if _matters(k)}
    listed = ", ".join(f"{key}={text}" for key, text in texts.items() if text)
    return f"{name}({listed})" if listed else name


def _text(value: Any) -> str | None:
    """Return ``None`` for an object whose text might differ from one process to the next."""
    if isinstance(value, bool | int | float | str | np.generic | Enum | PurePath):
        text = str(value)
    elif isinstance(value, list | tuple):
        text = f"[{','.join(str(_text(item)) for item in value)}]"
    elif inspect.isfunction(value) and value.__name__ == "<lambda>":
        text = _call("lambda", {k: v for k, v in _given_by(value).items() if not callable(v)})
    elif isinstance(value, Mapping):
        text = _call("", {str(key): item for key, item in value.items()})
    elif isinstance(value, np.ndarray) or hasattr(type(value), "to_numpy"):
        values = np.asarray(value)
        text = (
            str(values.shape) if values.dtype == object else f"#{zlib.crc32(values.tobytes()):08x}"
        )
    else:
        return None
    return (
        text if len(text) <= _LONGEST_VALUE else f"#{zlib.crc32(text.encode(errors='replace')):08x}"
    )
