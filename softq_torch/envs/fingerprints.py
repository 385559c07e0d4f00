"""Checksums of what an env gives and holds, to tell whether two of its episodes were alike."""

import itertools
import operator
import random
import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from enum import Enum
from types import GeneratorType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from softq_torch.envs.foreign import is_stock, layers_of, plain
from softq_torch.support.global_streams import global_state, seeded_globals

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_GYMNASIUMS = {"env", "spec", "_cached_spec", "_np_random", "_np_random_seed"}
# These keep a look at an env that holds a large table quick.
_DEPTH, _MOST_ITEMS, _MOST_LEAVES, _MOST_NUMBERS = 4, 700, 20_000, 200_000
_unreadable = itertools.count()


def fingerprint(value: Any) -> int:
    return _checksum(_leaves(value, _DEPTH))


def of_attributes(env: gym.Env) -> int:
    """What a simulator holds outside Python cannot be seen."""
    return _checksum(_held(env))


def of_draws(env: gym.Env, seed: int, global_seed: int) -> int:
    """Return the same after two episodes only if their seeds made no difference to any generator.

    Args:
        env: At an episode's end.
        seed: What its reset was given.
        global_seed: What the process's generators were seeded with before that.
    """
    own = getattr(env.unwrapped, "_np_random", None)
    states = [fingerprint(own), *map(fingerprint, global_state().values())]
    with seeded_globals(global_seed):
        unused = [np.random.default_rng(seed), *global_state().values()]
    drawn = [now for now, then in zip(states, unused, strict=True) if now != fingerprint(then)]
    return _checksum([*drawn, *(leaf for leaf in _held(env) if isinstance(leaf, _GENERATORS))])


def _held(env: gym.Env) -> Iterator[Any]:
    for layer in layers_of(env):
        if not (isinstance(layer, gym.Wrapper) and is_stock(layer)):
            yield from itertools.islice(_leaves(layer, _DEPTH + 1), _MOST_LEAVES)


def _leaves(value: Any, depth: int) -> Iterator[Any]:
    try:
        yield from _looked_into(value, depth)
    except Exception:  # an env may hold anything, such as a handle that is closed
        yield next(_unreadable)


def _looked_into(value: Any, depth: int) -> Iterator[Any]:
    parts: Iterable[Any] = ()
    module = getattr(type(value), "__module__", None)  # SWIG's types, as in Box2D, have none
    if isinstance(value, (int, float, str, bytes, np.generic, np.ndarray, Enum, *_GENERATORS)):
        yield value
    elif hasattr(type(value), "detach") and hasattr(type(value), "cpu"):
        yield plain(value)
    elif isinstance(value, Mapping | list | tuple | deque | set):
        yield len(value)
        parts = value.values() if isinstance(value, Mapping) else value
    elif isinstance(value, GeneratorType) or module == "itertools":
        yield next(_unreadable)  # it may have moved on
    elif isinstance(value, Iterator):
        yield operator.length_hint(value)
    elif not isinstance(value, type | ModuleType):
        parts = [v for k, v in getattr(value, "__dict__", {}).items() if k not in _GYMNASIUMS]
    for part in list(itertools.islice(parts, _MOST_ITEMS if depth else 0)):
        yield from _leaves(part, depth - 1)


def _checksum(leaves: Iterable[Any]) -> int:
    checksum = 0
    for leaf in leaves:
        checksum = zlib.crc32(_bytes(leaf), checksum)
    return checksum


def _bytes(leaf: Any) -> bytes:
    match leaf:
        case np.ndarray():
            return b"" if leaf.dtype == object else leaf.flat[:_MOST_NUMBERS].tobytes()
        case np.random.Generator():
            leaf = fingerprint(leaf.bit_generator.state)
        case np.random.RandomState():
            leaf = fingerprint(leaf.get_state(legacy=False))
        case int():
            leaf = hex(leaf)  # repr refuses a long one
        case random.SystemRandom():
            leaf = next(_unreadable)
        case random.Random():
            leaf = leaf.getstate()
    return repr(leaf).encode(errors="replace")
