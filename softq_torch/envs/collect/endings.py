"""Whether an episode's early end has anything to do with its state or its action."""

from typing import Any

import numpy as np

from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import Observations, ObservationSpec

_FEWEST, _MOST_PAIRS = 20, 1000
_MOST_HAZARD = 0.025  # for each step
_SIGNIFICANT = 4.5  # standard errors, among some hundreds of features
_MOST_ENTRIES, _MOST_CODES = 64, 8


class EarlyEndings:
    """A case-control study: each step that ends an episode early is paired with one that does not.

    While the two look alike, no action earns more of a constant reward by lasting longer.
    """

    def __init__(self, spec: ObservationSpec, actions: ActionSpec) -> None:
        self._leaves, self._actions = spec.leaves, actions
        entries = sum(np.prod(leaf.shape) for leaf in spec.leaves)
        self._is_refuted = bool(spec.groups() or spec.agents or entries > _MOST_ENTRIES)
        self._pairs: list[list[list[float]]] = []
        self._count = self._tested = 0

    def observe(
        self, seen: Observations, actions: np.ndarray, early: np.ndarray, going_on: np.ndarray
    ) -> None:
        if self._is_refuted:
            return
        self._count += int(early.sum())
        for case, control in zip(np.flatnonzero(early), np.flatnonzero(going_on), strict=False):
            rows = [
                np.concatenate(
                    [np.ravel(actions[env]), *(seen[x.name][env].ravel() for x in self._leaves)]
                )
                for env in (case, control)
            ]
            self._pairs = [*self._pairs[1 - _MOST_PAIRS :], np.array(rows, float).tolist()]

    def are_chance(self, steps: int) -> bool:
        """It takes evidence to say so, and the first evidence against it is final."""
        if self._is_refuted or len(self._pairs) < _FEWEST:
            return False
        if self._count > 1.1 * self._tested:
            self._tested = self._count
            self._is_refuted = (
                self._count > _MOST_HAZARD * steps or self._largest_sign() > _SIGNIFICANT
            )
        return not self._is_refuted

    def state_dict(self) -> dict[str, Any]:
        counts = [self._is_refuted, self._count, self._tested]
        return {"counts": counts, "pairs": [] if self._is_refuted else self._pairs}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        (self._is_refuted, self._count, self._tested), self._pairs = state["counts"], state["pairs"]

    def _largest_sign(self) -> float:
        """Of each entry and its square, of the action, and of their products."""
        rows, dimensions = np.array(self._pairs), self._actions.dimensions
        actions, states = _features(rows[..., :dimensions]), _features(rows[..., dimensions:])
        products = (actions[..., None] * states[..., None, :]).reshape(len(rows), 2, -1)
        features = np.concatenate([actions, states, products], 2)
        gaps = features[:, 0] - features[:, 1]
        # Under chance each gap is as likely to have the other sign.
        return float((np.abs(gaps.sum(0)) / np.sqrt((gaps**2).sum(0)).clip(1e-30)).max())


def _features(columns: np.ndarray) -> np.ndarray:
    found = []
    for column in np.moveaxis(columns, -1, 0):
        if len(codes := np.unique(column)) <= _MOST_CODES:
            found += [column == code for code in codes]
        else:
            ranks = np.searchsorted(np.sort(column.ravel()), column) / column.size - 0.5
            found += [ranks, ranks**2 - 1 / 12]
    return np.stack(found, -1, dtype=float)
