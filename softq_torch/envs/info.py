"""Numbers that an env reports in ``info``, summed between two logs."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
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
            self._count(name, _find(info, name)[0], ended)

    def add_batch(self, info: Any, ended: np.ndarray, stepped: np.ndarray) -> None:
        """Take a vector env's info, of the envs that ``stepped`` and did not reset."""
        for name in self._names:
            values, present = _find(info, name)
            if np.shape(values)[:1] == stepped.shape:
                for env in np.flatnonzero(stepped & present):
                    self._count(name, values[env], ended[env])

    def pop(self) -> Sums:
        sums = dict(self._sums)
        self._sums.clear()
        return sums

    def _count(self, name: str, value: Any, ended: bool) -> None:
        try:
            number = float(np.asarray(plain(value)).item())
        except (TypeError, ValueError):
            return
        for group in ("info", "info_at_end")[: 1 + bool(ended)] * bool(np.isfinite(number)):
            self._sums[f"{group}/{name}"][0] += number
            self._sums[f"{group}/{name}"][1] += 1


def means(tallies: Iterable[Sums]) -> dict[str, float]:
    totals: dict[str, Any] = defaultdict(lambda: np.zeros(2))
    for sums in tallies:
        for tag, pair in sums.items():
            totals[tag] += pair
    return {tag: float(total / count) for tag, (total, count) in totals.items()}


def _find(info: Any, name: str) -> tuple[Any, Any]:
    """Also return which envs have it, as Gymnasium marks them under the name with a "_"."""
    if not isinstance(info, Mapping):
        return None, False
    if name in info or "." not in name:
        return info.get(name), info.get(f"_{name}", True)
    outer, _, inner = name.partition(".")
    return _find(info.get(outer), inner)
