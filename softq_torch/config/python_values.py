"""From the dictionary that ``fit`` takes to ``key=value`` arguments."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import ListConfig

from softq_torch.config.keys import FREE_FORM, is_section
from softq_torch.config.schema import GROUPS
from softq_torch.errors import UserError
from softq_torch.support.naming import name_of, name_of_object

_OF_PLAYERS = "eval.baseline", "eval.opponent", "game.opponent", "prior.function"


def arguments_of(key: str, value: Any) -> Iterator[str]:
    """Yield an argument for each setting, so that a resume compares only what was given."""
    if isinstance(value, Mapping) and (is_section(key) or _has_plain_names(key, value)):
        for name, item in value.items():
            yield from arguments_of(f"{key}.{name}", item)
    elif key in GROUPS and callable(value):
        yield from arguments_of(f"{key}._target_", value)
    elif key in (*GROUPS, "experiment") and value and isinstance(value, str | os.PathLike):
        yield f"{key}={value}"
    else:
        yield f"{key}={_literal(_with_names(key.lstrip('+'), value), key)}"


def _has_plain_names(key: str, value: Mapping[Any, Any]) -> bool:
    return key in FREE_FORM and all(isinstance(n, str) and n.isidentifier() for n in value)


def _with_names(key: str, value: Any) -> Any:
    """Name classes only where a name is looked up again: an env would get the text."""
    if key in ("env.wrappers", "learner.loss_terms", "learner.batch_transforms") and isinstance(
        value, list | tuple
    ):
        return [_named(item, key) for item in value]
    if key in _OF_PLAYERS and not isinstance(value, str | os.PathLike | None):
        return name_of_object(value)
    if key == "behavior.bonus":
        return _named(value, key)
    if key.endswith("._target_") and key.startswith((*GROUPS, "env.wrappers.")):
        return name_of(value, key) if callable(value) else value
    return value


def _named(component: Any, key: str) -> Any:
    """Name a class or a function, which may come as a ``_target_`` with arguments."""
    if isinstance(component, Mapping):
        return {name: _with_names(f"{key}.{name}", item) for name, item in component.items()}
    return name_of(component, key) if callable(component) else component


def _literal(value: Any, key: str) -> str:
    """Write a Python value in Hydra's grammar."""
    match value:
        case None:
            return "null"
        case str() if value == "auto":
            return "auto"
        case str() | os.PathLike():
            text = os.fspath(value).replace("${", "\\${")
            return QuotedString(text, Quote.single).with_quotes()
        case Mapping():
            return "{" + ",".join(f"{k}:{_literal(v, key)}" for k, v in value.items()) + "}"
        case np.ndarray() if value.ndim == 0:
            return _literal(value[()], key)
        case list() | tuple() | range() | ListConfig() | np.ndarray():
            return "[" + ",".join(_literal(item, key) for item in value) + "]"
        case bool() | int() | float() | np.generic():
            return str(value)
    remedy = "Give it to the env in a factory."
    if not key.lstrip("+").startswith(("env.", "eval.env_kwargs")):
        remedy = "Give numbers, text or lists, or set it inside a class of your own."
    raise UserError(f"{key}: {value!r} cannot be stored in a config. {remedy}")
