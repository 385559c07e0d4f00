"""Numbers that an env reports in ``info``, summed between two logs."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import Enum
from typing import Any

import numpy as np

from softq_torch.envs.foreign import plain

Sums = dict[str, list[float]]  # by tag: a total, and the count of what is in it


class InfoTally:
    """A name with dots reaches into dictionaries. What is not one finite number is passed over."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._sums: Sums = defaultdict(lambda: [0.0, 0])

    def add(self, info: Any, ended: bool) -> None:
        for name in self._names:
            self._count(name, find(info, name)[0], ended)

    def add_batch(self, info: Any, ended: np.ndarray, stepped: np.ndarray) -> None:
        """Take a vector env's info, of the envs that ``stepped`` and did not reset."""
        for name in self._names:
            values, present = find(info, name)
            if np.shape(values)[:1] == stepped.shape:
                for env in np.flatnonzero(stepped & present):
                    self._count(name, values[env], ended[env])

    def pop(self) -> Sums:
        sums = dict(self._sums)
        self._sums.clear()
        return sums

    def _count(self, name: str, value: Any, ended: bool) -> None:
        if (number := _as_number(value)) is None:
            return
        for group in ("info", "info_at_end")[: 1 + bool(ended)]:
            self._sums[f"{group}/{name}"][0] += number
            self._sums[f"{group}/{name}"][1] += 1


def numbers_in(info: Any, prefix: str = "") -> Iterator[tuple[str, float]]:
    """Yield each with its name, in which dots lead into dictionaries."""
    for key, value in info.items() if isinstance(info, Mapping) else ():
        if isinstance(value, Mapping):
            yield from numbers_in(value, f"{prefix}{key}.")
        elif (number := as_summand(value)) is not None:
            yield f"{prefix}{key}", number


def as_summand(value: Any) -> float | None:
    """Return it if an episode's sums count it. Text and codes do not count."""
    return None if isinstance(value, str | Enum) else _as_number(value)


def _as_number(value: Any) -> float | None:
    try:
        number = float(value if isinstance(value, float | int) else np.asarray(plain(value)).item())
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None


def means(tallies: Iterable[Sums]) -> dict[str, float]:
    totals: dict[str, Any] = defaultdict(lambda: np.zeros(2))
    for sums in tallies:
        for tag, pair in sums.items():
            totals[tag] += pair
    return {tag: float(total / count) for tag, (total, count) in totals.items()}


def find(info: Any, name: str) -> tuple[Any, Any]:
    """Also return which envs have it, as Gymnasium marks them under the name with a "_"."""
    if not isinstance(info, Mapping):
        return None, False
    if name in info or "." not in name:
        return info.get(name), info.get(f"_{name}", True)
    outer, _, inner = name.partition(".")
    return find(info.get(outer), inner)
