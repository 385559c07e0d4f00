"""Two policies on the same episodes: their difference, its interval and a verdict."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from softq_torch.envs.stop import StopRequest
from softq_torch.evaluation.evaluator import Evaluator
from softq_torch.evaluation.players import Subject
from softq_torch.evaluation.rollouts import Episode
from softq_torch.evaluation.verdicts import Comparison, concluded, is_decided, with_limits
from softq_torch.policies.rules import Rule
from softq_torch.support.intervals import MISS, interval, verdict_of

MOST_STEPS = 500_000  # of both policies together, unless the caller has another budget
# Each look is a chance of a false verdict, so they share the 5% (Bonferroni). An earlier first
# one would too seldom have met a rare event.
LOOKS = [100 * 2**doublings for doublings in range(5)]
_FEWEST = 5  # these show what an episode costs

# Given the first episode's number and a count, returns both policies' episodes, or None to stop.
Pairs = Callable[[int, int], tuple[list[Episode], list[Episode]] | None]


class Side(NamedTuple):
    evaluator: Evaluator
    subject: Subject

    def play(self, seed: int, count: int, stop: StopRequest | None = None) -> list[Episode] | None:
        score = self.evaluator(self.subject, seed, stop, count)
        return None if score is None else self.evaluator.episodes


def compare_by_playing(
    ours: Side,
    theirs: Side,
    seed: int,
    episodes: int | None = None,
    margin: float | None = None,
    most_steps: float = MOST_STEPS,
    stop: StopRequest | None = None,
) -> Comparison | None:
    """Return None if told to stop."""
    sides, size = (ours, theirs), ours.evaluator.round_size
    for side in sides:
        side.evaluator.start_afresh()
    rng, is_one_env = np.random.default_rng(seed), ours.evaluator.recipe.only is not None

    def pairs(first: int, count: int) -> tuple[list[Episode], list[Episode]] | None:
        played: tuple[list[Episode], list[Episode]] = [], []
        count = -(-count // size) * size
        # One env object may go through its scenarios in order, so chance says who gets which.
        at_once = size if is_one_env else count
        for start in range(first, first + count, at_once):
            for place in rng.permutation(2) if is_one_env else (0, 1):
                if (own := sides[place].play(seed + start, at_once, stop)) is None:
                    return None
                played[place].extend(own)
        return played

    found = compare_pairs(pairs, episodes, margin, most_steps)
    if found is None:
        return None
    cap = 1
    if ours.evaluator.is_endless and theirs.evaluator.is_endless:
        cap, names = ours.evaluator.settings.cap or 1, ("mean", "baseline_mean", "difference")
        found["reward_per_step"] = {name: found[name] / cap for name in (*names, "low", "high")}
    found["notes"] += [
        f"{rule.name} gave {rule.strays:,} actions outside the action space. The env got them as "
        "they were, and a trained policy cannot take them."
        for _, rule in sides
        if isinstance(rule, Rule) and rule.strays
    ]
    return concluded(with_limits(found, ours.evaluator.recipe.limits, cap), margin)


def compare_pairs(
    pairs: Pairs, episodes: int | None, margin: float | None, most_steps: float
) -> Comparison | None:
    """With no number of ``episodes``, go on until a look decides or the steps are spent."""
    ours: list[Episode] = []
    theirs: list[Episode] = []
    miss = MISS if episodes else MISS / len(LOOKS)
    for goal in [episodes] if episodes else [_FEWEST, *LOOKS]:
        count = goal - len(ours)
        if ours:
            spent = sum(episode.length for episode in ours + theirs)
            count = min(count, math.floor((most_steps - spent) * len(ours) / spent))
        if count > 0:
            if (played := pairs(len(ours), count)) is None:
                return None
            ours, theirs = ours + played[0], theirs + played[1]
        if len(ours) < goal:  # the budget is spent, so this is the last look
            break
        is_known = is_decided(_of_returns(ours, theirs, miss), margin)
        if goal > _FEWEST and (is_known or _never_vary(ours, theirs)):
            break
    names = dict.fromkeys(name for episode in ours + theirs for name in episode.info)
    info = {
        name: _paired([[each.info.get(name, 0.0) for each in own] for own in (ours, theirs)], miss)
        for name in names
    }
    notes = []
    if _never_vary(ours, theirs):
        notes.append(
            "Each policy had the same return in every episode. If the env always plays one "
            "episode, this says nothing about other starts or data."
        )
    return _of_returns(ours, theirs, miss) | {"info": info, "notes": notes}


def _never_vary(*sides: Sequence[Episode]) -> bool:
    return all(len({episode.total for episode in own}) == 1 for own in sides)


def _of_returns(ours: Sequence[Episode], theirs: Sequence[Episode], miss: float) -> Comparison:
    return _paired([[episode.total for episode in own] for own in (ours, theirs)], miss)


def _paired(sides: Sequence[Sequence[float]], miss: float) -> dict[str, Any]:
    ours, theirs = sides
    differences = np.subtract(ours, theirs)
    # The same rewards, summed in another order, are no difference.
    differences[np.isclose(ours, theirs, rtol=1e-12, atol=0)] = 0
    low, high = interval(differences, miss)
    return {
        "mean": float(np.mean(ours)),
        "baseline_mean": float(np.mean(theirs)),
        "difference": float(differences.mean()),
        "low": low,
        "high": high,
        "episodes": len(differences),
        "verdict": verdict_of(low, high),
    }
