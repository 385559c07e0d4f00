"""From an id to a PettingZoo game."""

import importlib
import importlib.util
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from softq_torch.envs.games.turns import Turns
from softq_torch.errors import import_extra

_FAMILIES = "classic", "butterfly", "sisl", "atari", "mpe", "mpe2", "pettingzoo"


def maker_of(name: str) -> Callable[..., Turns] | None:
    """``name`` is in PettingZoo's registry, or is a module that has ``env``, as its games were."""
    family = re.split(r"[/.]", name)[0]
    if family in _FAMILIES:
        import_extra(
            "mpe2" if family.startswith("mpe") else "pettingzoo", "games", f"env.id={name}"
        )
    if family in _FAMILIES and "." in name:
        with suppress(ModuleNotFoundError):
            return partial(_made, importlib.import_module(name).env, name)
    if importlib.util.find_spec("pettingzoo") is None:
        return None
    pettingzoo = importlib.import_module("pettingzoo")
    wanted = re.sub(r"_(v\d+)$", r"-\1", name)
    for registry in pettingzoo.aec_registry, pettingzoo.parallel_registry:
        for known, spec in registry.items():
            if wanted in (known, known.partition("/")[2]):
                return partial(_made, spec.make, name)
    return None


def known_ids() -> list[str]:
    if importlib.util.find_spec("pettingzoo") is None:
        return []
    return list(importlib.import_module("pettingzoo").aec_registry)


def _made(make: Callable[..., Any], name: str, /, **kwargs: Any) -> Turns:
    return Turns(make(**kwargs), name)
