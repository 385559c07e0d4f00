"""A policy's mean return from a log alone, with a 95% interval. See docs/offline.md."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from softq_torch.logs.stitching import MOST_CANDIDATES, Walks, stitched
from softq_torch.logs.trails import Trail
from softq_torch.logs.verdict import notes_on, verdict_of
from softq_torch.logs.worth_model import MEMBERS, Answers, Members, fitted

FEWEST_EPISODES = 4
_FEWEST_EFFECTIVE = 0.1  # of the episodes at each time, under the importance weights
_RAREST, _FEWEST_EXAMPLES = 0.01, 10
_FEW_STRAYS = 0.05  # in an episode: with fewer inexact jumps, the fit has no say of its own


class _Estimate(NamedTuple):
    mean: float
    error: float  # its standard error
    slack: float = 0.0  # a doubt that more episodes of the same kind would not remove


def worth(
    trail: Trail, logged_chances: np.ndarray | None, scored: np.ndarray, seed: int
) -> dict[str, Any]:
    """All episodes teach the fit, and the ``scored`` ones give its starts and correct its errors.

    Each member of an ensemble is fitted to half of the episodes, so their spread is its own error.
    """
    episodes, valid, rng = trail.episodes.numpy(), trail.valid.numpy(), np.random.default_rng(seed)
    rewards, count = trail.rewards.double().numpy(), len(scored)
    returns = np.bincount(episodes, rewards)
    to_come = (returns.cumsum()[episodes] - rewards.cumsum() + rewards)[valid]
    shares = _halves(scored, rng)
    members = fitted(trail, shares, float(np.sqrt(np.mean(to_come**2))) or 1.0, seed)
    answers = members.answers(np.arange(len(valid)), trail.times.numpy())

    counts = valid & scored[episodes]
    weights = None if logged_chances is None else _weights(trail, logged_chances, counts)
    if weights is None:
        walks = stitched(trail, _pools(trail, scored, rng), rng)
        estimates = [_by_stitching(trail, members, walks)]
        is_whole = walks.pools < MEMBERS
        if np.count_nonzero(walks.strays & is_whole) > _FEW_STRAYS * MEMBERS * walks.per_pool:
            estimates.append(_by_the_fit(trail, answers, scored))
        visits = np.bincount(walks.reached[is_whole], minlength=len(valid))
    else:
        estimates = [_by_importance(trail, answers, weights, ~shares & scored)]
        visits = np.where(trail.times.numpy(), np.roll(weights, 1), 1) * counts
    mean, low, high = _spanning(estimates, _quantile(min(scored.sum() - 1, 2 * MEMBERS)))

    unseen_by = ~shares[:, episodes]
    chances = (answers.chances * unseen_by).sum(0) / unseen_by.sum(0)
    is_rare = chances < max(_RAREST, _FEWEST_EXAMPLES / valid.sum())
    unseen = float(np.average(is_rare, weights=visits))
    reach = max(np.ptp(returns), np.ptp(rewards[valid]), abs(returns.mean()))
    blind = float((unseen + 1 / scored.sum()) * reach)  # the next episode may be unlike all these
    found = {"mean": mean, "low": low - blind, "high": high + blind}
    found |= {
        "logged_mean": float(returns.mean()),
        "seen": 1 - unseen,
        "episodes": int(scored.sum()),
    }
    differing, spread = 1 - trail.agrees.numpy()[counts].mean(), returns.std(ddof=1)
    return found | {
        "verdict": verdict_of(found, _quantile(count - 1) * spread / count**0.5),
        "notes": notes_on(found, differing, spread, outlasts=estimates[0].slack > spread),
    }


def _halves(scored: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the episodes that each member learns from. Each next two have opposite halves."""
    shares = np.zeros((MEMBERS, len(scored)), bool)
    for pair in range(0, MEMBERS, 2):
        for own in np.flatnonzero(scored), np.flatnonzero(~scored):
            shares[pair, rng.permutation(own)[::2]] = True
        shares[pair + 1] = ~shares[pair]
    return shares


def _weights(trail: Trail, logged_chances: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
    """Return each step's product of importance ratios, unless too few steps would be left."""
    ratios, times = trail.agrees.numpy() / logged_chances, trail.times.numpy()
    rows = np.flatnonzero(counts & (times == 0))
    weights, latest = np.zeros(len(times)), np.ones(len(rows))
    places, fewest = np.arange(len(rows)), max(_FEWEST_EFFECTIVE * len(rows), FEWEST_EPISODES)
    while len(rows):
        latest[places] *= ratios[rows]
        if latest.sum() ** 2 <= fewest * (latest**2).sum():
            return None
        latest /= latest.mean()  # an episode that has ended keeps its last weight
        weights[rows] = latest[places]
        rows, places = (own[counts[rows + 1]] for own in (rows + 1, places))
    return weights


def _by_importance(
    trail: Trail, answers: Answers, weights: np.ndarray, held: np.ndarray
) -> _Estimate:
    """The weighted doubly robust estimate (Thomas and Brunskill 2016).

    Each member is corrected on the scored episodes that it has not learned from, ``held``.
    """
    episodes, times, scored = trail.episodes.numpy(), trail.times.numpy(), held.any(0)
    goes_on = ~trail.terminated.numpy() & (times < trail.horizon - 1)
    following = np.roll(answers.of_chosen, -1, 1) * goes_on
    errors = (trail.rewards.numpy() + following - answers.of_logged) * weights
    corrected = answers.of_chosen[:, times == 0] + [np.bincount(episodes, own) for own in errors]
    of_episodes = (corrected * held).sum(0)[scored] / held.sum(0)[scored]
    of_fit = np.mean([corrected[way::2][:, scored] for way in (0, 1)], 2)
    error = np.hypot(of_episodes.std(ddof=1) / scored.sum() ** 0.5, of_fit.std(ddof=1))
    return _Estimate(of_episodes.mean(), error)


def _by_the_fit(trail: Trail, answers: Answers, scored: np.ndarray) -> _Estimate:
    values = answers.of_chosen[:, trail.times.numpy() == 0][:, scored]
    of_starts = values.mean(0).std(ddof=1) / scored.sum() ** 0.5
    return _Estimate(values.mean(), np.hypot(of_starts, values.mean(1).std(ddof=1)))


def _pools(trail: Trail, scored: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each member gets all scored episodes, and two halves, which vary as another log would."""
    order = rng.permutation(np.flatnonzero(scored))
    sizes = np.bincount(trail.episodes.numpy())[order].cumsum()
    kept = order[: max(np.searchsorted(sizes, MOST_CANDIDATES), 2 * FEWEST_EPISODES)]
    used = np.isin(np.arange(len(scored)), kept)
    return np.concatenate([[used] * MEMBERS, _halves(used, rng), _halves(used, rng)]) & used


def _by_stitching(trail: Trail, members: Members, walks: Walks) -> _Estimate:
    """The return of stitched episodes, less what the fit says that each jump gained.

    That is matching with a bias correction (Abadie and Imbens 2011).
    """
    rewards = trail.rewards.double().numpy()[walks.taken]
    jumps = np.flatnonzero(walks.strays)
    if len(jumps):
        own = [jumps[walks.pools[jumps] % MEMBERS == member] for member in range(MEMBERS)]
        padded = np.stack([np.resize(x, max(map(len, own))) for x in own])
        before, after = (
            members.answers(rows[padded], walks.times[padded])
            for rows in (walks.reached, walks.taken)
        )
        for places, gains in zip(own, after.of_logged - before.of_chosen, strict=True):
            rewards[places] -= gains[: len(places)]
    means = np.bincount(walks.pools, rewards) / walks.per_pool
    mean, is_whole = means[:MEMBERS].mean(), walks.pools < MEMBERS
    # The env may have a time limit that the log never met.
    late = rewards[is_whole & (walks.times >= trail.longest)].sum() / (MEMBERS * walks.per_pool)
    return _Estimate(mean, np.sqrt(np.mean((means[MEMBERS:] - mean) ** 2)), abs(late))


def _spanning(estimates: Sequence[_Estimate], quantile: float) -> tuple[float, float, float]:
    """Return a mean and an interval. How far two estimates differ shows how biased they can be."""
    means, errors, slacks = np.array(estimates).T
    margins = quantile * errors + slacks + np.ptp(means) / 2
    weights = (errors + slacks).clip(1e-30) ** -2
    ends = (means - margins).min(), (means + margins).max()
    return float(np.average(means, weights=weights)), float(ends[0]), float(ends[1])


def _quantile(freedom: int) -> float:
    """Student's, for 95%, by the Cornish-Fisher expansion."""
    z = torch.special.ndtri(torch.tensor(0.975)).item()
    return z + (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)
