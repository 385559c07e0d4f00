"""Saving and restoring a part from one list of its attributes, so that the two cannot differ."""

from collections.abc import Iterator, Mapping
from operator import attrgetter
from typing import Any

import numpy as np


class Stateful:
    """A class lists in ``STORED`` the attributes that resuming needs, beyond those of its bases.

    Each is saved under its name without the underscore, or as ``key=attribute`` says.
    """

    STORED = ""

    def state_dict(self) -> dict[str, Any]:
        return {key: _saved(getattr(*place)) for key, place in _places(self)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Arrays and tensors are filled in place, since other parts may share them."""
        for key, (owner, name) in _places(self):
            own, stored = getattr(owner, name), state[key]
            if hasattr(own, "load_state_dict"):
                own.load_state_dict(stored)
            elif isinstance(own, np.random.Generator):
                own.bit_generator.state = stored
            elif isinstance(own, np.ndarray):
                own[...] = np.asarray(stored)
            elif hasattr(own, "copy_"):
                own.copy_(stored)
            else:
                setattr(owner, name, _with_arrays(stored))


def _places(part: Stateful) -> Iterator[tuple[str, tuple[Any, str]]]:
    for kind in reversed(type(part).__mro__):
        for entry in vars(kind).get("STORED", "").split():
            key, _, path = entry.rpartition("=")
            parent, _, name = path.rpartition(".")
            yield key or name.lstrip("_"), (attrgetter(parent)(part) if parent else part, name)


def _saved(value: Any) -> Any:
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    return value.state_dict() if hasattr(value, "state_dict") else value


def _with_arrays(stored: Any) -> Any:
    """A checkpoint gives arrays back as tensors."""
    if isinstance(stored, dict):
        return {name: _with_arrays(value) for name, value in stored.items()}
    return np.asarray(stored) if hasattr(stored, "numpy") else stored
