"""Copies of an env as it stands, each with random numbers of its own."""

import io
import pickle
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FunctionType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import EzPickle

from softq_torch.envs.foreign import layers_of
from softq_torch.errors import UserError

REMEDY = (
    "Give the env the methods get_state() and set_state(state), which save and restore all of its "
    "state, and let it draw from self.np_random."
)
_OWN_WAYS = ("get_state", "set_state"), ("clone_state", "restore_state")
_ONLY_FOR_DRAWING = "pygame.surface", "pygame.time", "pygame.font"
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random, torch.Generator


@contextmanager
def copies_of(env: Any) -> Iterator[Callable[[int], Any]]:
    """Yield a function from a seed to a copy, which lasts until the next call."""
    base = layers_of(env)[-1]
    way = next((own for own in _OWN_WAYS if all(hasattr(type(base), name) for name in own)), None)
    if way is None:
        yield _Snapshot(env, None).copy
        return
    save, restore = (getattr(base, name) for name in way)
    snapshot, state = _Snapshot(env, base), save()
    generators = {name: own for name, own in vars(base).items() if isinstance(own, _GENERATORS)}
    # An env may keep what it is given and change it, so each restore gets a state of its own.
    states = _Snapshot(state, None)

    def copy(seed: int) -> Any:
        restore(states.copy(seed))
        places = enumerate(generators.items())
        vars(base).update({name: _fresh(own, seed, place) for place, (name, own) in places})
        return snapshot.copy(seed)

    try:
        yield copy
    finally:
        vars(base).update(generators)
        restore(state)


class _Snapshot(pickle.Pickler):
    """Loading is many times quicker than a deep copy. The bytes never leave this object."""

    def __init__(self, original: Any, shared: Any) -> None:
        super().__init__(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL)
        self._shared, self._layers = shared, layers_of(original)
        self._kept: dict[int, tuple[int, Any]] = {}  # by identity, each with its place
        try:
            self.dump(original)
        except (TypeError, ValueError, RuntimeError, pickle.PicklingError) as error:
            raise UserError(f"Search cannot copy the env: {error}. {REMEDY}") from None
        self._bytes = file.getvalue()

    def copy(self, seed: int) -> Any:
        return _Loader(self._bytes, self._kept, seed).load()

    def persistent_id(self, value: Any) -> int | None:
        is_inert = isinstance(value, type | FunctionType | ModuleType | EnvSpec)
        is_inert |= getattr(type(value), "__module__", None) in _ONLY_FOR_DRAWING
        if not (is_inert or isinstance(value, _GENERATORS) or value is self._shared is not None):
            return None
        if isinstance(value, FunctionType) and self._holds_the_env(value):
            raise TypeError(f"its function {value.__qualname__} would go on using the original")
        self._kept.setdefault(id(value), (len(self._kept), value))
        return id(value)

    def reducer_override(self, value: Any) -> Any:
        """Gymnasium's and PettingZoo's own way keeps only the constructor's arguments."""
        if not isinstance(value, EzPickle):
            return NotImplemented
        return _blank, (type(value),), vars(value), None, None, _fill

    def _holds_the_env(self, function: FunctionType) -> bool:
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # an empty cell
                held = cell.cell_contents
                if held is not self._shared and isinstance(held, (gym.Env, *_GENERATORS)):
                    return isinstance(held, _GENERATORS) or any(held is x for x in self._layers)
        return False


class _Loader(pickle.Unpickler):
    """Gives the copy a new generator for each of the original's, and shares the rest."""

    def __init__(self, stored: bytes, kept: dict[int, tuple[int, Any]], seed: int) -> None:
        super().__init__(io.BytesIO(stored))
        self._kept, self._seed = kept, seed
        self._made: dict[int, Any] = {}

    def persistent_load(self, identity: int) -> Any:
        place, own = self._kept[identity]
        if isinstance(own, _GENERATORS) and identity not in self._made:
            self._made[identity] = _fresh(own, self._seed, place)
        return self._made.get(identity, own)


def _blank(kind: type) -> Any:
    return object.__new__(kind)


def _fill(value: Any, attributes: dict[str, Any]) -> None:
    vars(value).update(attributes)


def _fresh(generator: Any, seed: int, place: int) -> Any:
    own = (seed + 1_000_003 * place) % 2**32
    if isinstance(generator, torch.Generator):
        return torch.Generator(generator.device).manual_seed(own)
    if isinstance(generator, np.random.Generator):
        return np.random.default_rng(own)
    return type(generator)(own)
