"""Comparing the settings that were run on the same several envs."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from softq_torch.errors import UserError
from softq_torch.reporting.grouping import Comparison
from softq_torch.reporting.labels import printable
from softq_torch.reporting.plots import COLORS
from softq_torch.reporting.statistics import Estimate, chance_to_improve, estimate, pooled_iqm

Bounds = Mapping[str, tuple[float, float]]  # by env, the scores that become 0 and 1


@dataclass(frozen=True)
class Method:
    label: str
    scores: list[np.ndarray]  # normalised, of each env's seeds
    iqm: Estimate


@dataclass(frozen=True)
class Overview:
    bounds: Bounds
    bounds_were_given: bool
    methods: list[Method]  # the best first
    chances: list[tuple[str, str, Estimate]]  # that the first improves on the second
    left_out: list[str]  # methods that lack one of the envs, or have two groups on one


def overview(comparisons: Sequence[Comparison], bounds: Bounds) -> Overview | None:
    """Take the set of envs that has the most groups to compare, if any has several envs."""
    scores: dict[str, dict[str, list[float]]] = defaultdict(dict)
    for comparison in comparisons:
        scored = [group for group in comparison.groups if group.results]
        counts = Counter(group.method for group in scored)
        for group in scored:
            scores[group.method] |= (
                {comparison.env: group.scores} if counts[group.method] == 1 else {}
            )

    def having(envs: Sequence[str]) -> list[str]:
        return [name for name, own in scores.items() if own.keys() >= set(envs)]

    sets = [list(own) for own in scores.values() if len(own) > 1]
    if not sets:
        if bounds:
            raise UserError("normalize= needs settings that were run on two envs or more.")
        return None
    envs = max(sets, key=lambda envs: (len(envs) * len(having(envs)), len(envs)))
    names = having(envs)
    seen = {env: [x for name in names for x in scores[name][env]] for env in envs}
    used = _given(bounds, envs) if bounds else {e: (min(x), max(x)) for e, x in seen.items()}
    if all(low == high for low, high in used.values()):  # such as one run on each env
        return None
    methods = []
    for name in names:
        normalised = [_normalised(scores[name][env], *used[env]) for env in envs]
        methods.append(Method(name, normalised, estimate(pooled_iqm, normalised)))
    methods.sort(key=lambda method: (-method.iqm.value, method.label))
    chances = [
        (first.label, second.label, estimate(chance_to_improve, first.scores, second.scores))
        for first, second in combinations(methods[: len(COLORS)], 2)
    ]
    return Overview(used, bool(bounds), methods, chances, sorted(scores.keys() - set(names)))


def _given(bounds: Bounds, envs: Sequence[str]) -> Bounds:
    for env in envs:
        if env not in bounds:
            raise UserError(
                f"normalize= needs [low, high] for '{env}', as the tables spell it. It has: "
                f"{printable('; '.join(bounds))}."
            )
        if not bounds[env][0] < bounds[env][1]:
            raise UserError(f"normalize= needs [low, high] for '{env}', with low below high.")
    return {env: bounds[env] for env in envs}


def _normalised(scores: Sequence[float], low: float, high: float) -> np.ndarray:
    """Where all runs have the same score, each is in the middle."""
    return (np.array(scores) - low) / (high - low) if high > low else np.full(len(scores), 0.5)
