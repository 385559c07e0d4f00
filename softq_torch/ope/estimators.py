"""A policy's mean return from a log alone, with a 95% interval. See docs/offline.md.

An ensemble fits the policy's Q. A fit is biased where the policy is far from the logger, so the log
corrects it: by doubly robust weights where enough episodes stay effective, and else by stitching.
If the jumps are not exact, the estimate is a mean of the stitched one and the fit's, weighted by
their precision. The interval then spans both of theirs, and half of their difference beyond. It
also spans any doubly robust one, which alone is right if several loggers wrote the log. It is
widened by the share of unseen choices times the returns' range, within what the rewards allow.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from softq_torch.ope.fitted_q import MEMBERS, Answers, Ensemble, fitted
from softq_torch.ope.stitching import MOST_CANDIDATES, Walks, stitched
from softq_torch.ope.trajectories import Trajectories
from softq_torch.support.intervals import student_quantile

FEWEST_EPISODES = 4
_FEWEST_EFFECTIVE = 0.1  # of the episodes at each time, under the importance weights
_ENOUGH_EFFECTIVE = 100  # episodes, however small a share of the log they are
_RAREST, _FEWEST_EXAMPLES = 0.01, 10
_FEW_STRAYS = 0.05  # in an episode: with fewer inexact jumps, the fit has no say of its own
_NOTABLE_SHARE, _FEW_EPISODES = 0.05, 20


class Estimate(NamedTuple):
    mean: float
    # Its variance is the sum of their squares. Under one seed two policies have the same terms,
    # so what they have in common cancels in a difference.
    deviations: np.ndarray
    slack: float = 0.0  # a doubt that more episodes of the same kind would not remove

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.deviations))


class Fit:
    """All episodes teach it, and the ``scored`` ones give its starts and correct its errors.

    Each member of an ensemble is fitted to half of the episodes, so their spread is its own error.
    """

    def __init__(self, log: Trajectories, scored: np.ndarray, seed: int) -> None:
        self.log, self._scored, self._rng = log, scored, np.random.default_rng(seed)
        episodes, valid = log.episodes.numpy(), log.valid.numpy()
        rewards = log.rewards.double().numpy()
        self.returns, self.counts = np.bincount(episodes, rewards), valid & scored[episodes]
        to_come = (self.returns.cumsum()[episodes] - rewards.cumsum() + rewards)[valid]
        self._shares = _halves(scored, self._rng)
        self._members = fitted(log, self._shares, float(np.sqrt(np.mean(to_come**2))) or 1.0, seed)
        self.answers = self._members.answers(np.arange(len(valid)), log.times.numpy())
        unseen_by = ~self._shares[:, episodes]
        # That the logger takes the policy's action, by the members that have not seen the row.
        self.chances = (self.answers.chances * unseen_by).sum(0) / unseen_by.sum(0)
        self.is_rare = self.chances < max(_RAREST, _FEWEST_EXAMPLES / valid.sum())
        # How far a return may be off where the log shows nothing.
        self.reach = max(np.ptp(self.returns), np.ptp(rewards[valid]), abs(self.returns.mean()))
        self.quantile = student_quantile(int(min(scored.sum() - 1, 2 * MEMBERS)))

    def weights(
        self, logged_chances: np.ndarray | None, is_strict: bool = True
    ) -> np.ndarray | None:
        """Return None if too few episodes stay effective to go by, or if not strict, to count."""
        if logged_chances is None:
            return None
        return _weights(self.log, logged_chances, self.counts, is_strict)

    def possible_returns(self) -> tuple[float, float]:
        """By the range of the log's rewards, and the steps that can have one."""
        rewards, valid = self.log.rewards.double().numpy(), self.log.valid.numpy()
        only_at_the_end = not rewards[valid & np.roll(valid, -1)].any()
        count = 1 if only_at_the_end else self.log.horizon
        ends = rewards[valid].min(), rewards[valid].max()
        if ends[0] == ends[1] == 0:  # then it shows nothing of what a reward can be
            return -np.inf, np.inf
        return min(ends[0], count * ends[0]), max(ends[1], count * ends[1])

    def estimates(self, weights: np.ndarray | None) -> tuple[list[Estimate], np.ndarray]:
        """Return one by each method that applies, and how often the policy comes to each row."""
        log, scored = self.log, self._scored
        if weights is not None:
            visits = np.where(log.times.numpy(), np.roll(weights, 1), 1) * self.counts
            return [_by_importance(log, self.answers, weights, ~self._shares & scored)], visits
        walks = stitched(log, _pools(log, scored, self._rng), self._rng)
        estimates, is_whole = [_by_stitching(log, self._members, walks)], walks.pools < MEMBERS
        if np.count_nonzero(walks.strays & is_whole) > _FEW_STRAYS * MEMBERS * walks.per_pool:
            estimates.append(self.by_itself())
        return estimates, np.bincount(walks.reached[is_whole], minlength=len(log.valid))

    def by_itself(self) -> Estimate:
        values = self.answers.of_chosen[:, self.log.times.numpy() == 0][:, self._scored]
        of_starts = _deviations(values.mean(0)) / self._scored.sum() ** 0.5
        return Estimate(values.mean(), np.concatenate([of_starts, _deviations(values.mean(1))]))


def estimate_return(
    log: Trajectories, logged_chances: np.ndarray | None, scored: np.ndarray, seed: int
) -> dict[str, Any]:
    fit, count = Fit(log, scored, seed), len(scored)
    estimates, visits = fit.estimates(weights := fit.weights(logged_chances))
    effective = scored.sum()
    if weights is not None:
        firsts = weights[fit.counts & (log.times.numpy() == 0)]
        effective = firsts.sum() ** 2 / (firsts**2).sum()
    elif (few := fit.weights(logged_chances, is_strict=False)) is not None:
        # Noisy as it is, it alone is right if the logger knew more than the observations show.
        estimates += fit.estimates(few)[0]
    mean, low, high = spanning(estimates, fit.quantile)
    unseen = float(np.average(fit.is_rare, weights=visits))
    blind = float((unseen + 1 / effective) * fit.reach)  # the next episode may be like none
    ends = np.clip([mean, low - blind, high + blind], *fit.possible_returns()).tolist()
    found = dict(zip(("mean", "low", "high"), ends, strict=True))
    found |= {
        "logged_mean": float(fit.returns.mean()),
        "seen": 1 - unseen,
        "episodes": int(scored.sum()),
    }
    differing, spread = 1 - log.agrees.numpy()[fit.counts].mean(), fit.returns.std(ddof=1)
    return found | {
        "verdict": _verdict(found, student_quantile(count - 1) * spread / count**0.5),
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


def _weights(
    log: Trajectories, logged_chances: np.ndarray, counts: np.ndarray, is_strict: bool
) -> np.ndarray | None:
    """Return each step's product of importance ratios, unless too few steps would be left."""
    ratios, times = log.agrees.numpy() / logged_chances, log.times.numpy()
    rows = np.flatnonzero(counts & (times == 0))
    weights, latest = np.zeros(len(times)), np.ones(len(rows))
    places = np.arange(len(rows))
    wanted = min(_FEWEST_EFFECTIVE * len(rows), _ENOUGH_EFFECTIVE)
    fewest = max(wanted * is_strict, FEWEST_EPISODES)
    while len(rows):
        latest[places] *= ratios[rows]
        if latest.sum() ** 2 <= fewest * (latest**2).sum():
            return None
        latest /= latest.mean()  # an episode that has ended keeps its last weight
        weights[rows] = latest[places]
        rows, places = (own[counts[rows + 1]] for own in (rows + 1, places))
    return weights


def _by_importance(
    log: Trajectories, answers: Answers, weights: np.ndarray, held: np.ndarray
) -> Estimate:
    """The weighted doubly robust estimate (Thomas and Brunskill 2016).

    Each member is corrected on the scored episodes that it has not learned from, ``held``.
    """
    episodes, times, scored = log.episodes.numpy(), log.times.numpy(), held.any(0)
    goes_on = ~log.terminated.numpy() & (times < log.horizon - 1)
    following = np.roll(answers.of_chosen, -1, 1) * goes_on
    errors = (log.rewards.numpy() + following - answers.of_logged) * weights
    corrected = answers.of_chosen[:, times == 0] + [np.bincount(episodes, own) for own in errors]
    of_episodes = (corrected * held).sum(0)[scored] / held.sum(0)[scored]
    of_fit = np.mean([corrected[way::2][:, scored] for way in (0, 1)], 2)
    terms = _deviations(of_episodes) / scored.sum() ** 0.5, _deviations(of_fit.ravel())
    return Estimate(of_episodes.mean(), np.concatenate(terms))


def _pools(log: Trajectories, scored: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each member gets all scored episodes, and two halves, which vary as another log would."""
    order = rng.permutation(np.flatnonzero(scored))
    sizes = np.bincount(log.episodes.numpy())[order].cumsum()
    kept = order[: max(np.searchsorted(sizes, MOST_CANDIDATES), 2 * FEWEST_EPISODES)]
    used = np.isin(np.arange(len(scored)), kept)
    return np.concatenate([[used] * MEMBERS, _halves(used, rng), _halves(used, rng)]) & used


def _by_stitching(log: Trajectories, members: Ensemble, walks: Walks) -> Estimate:
    """The return of stitched episodes, less what the fit says that each jump gained.

    That is matching with a bias correction (Abadie and Imbens 2011).
    """
    rewards = log.rewards.double().numpy()[walks.taken]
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
    late = rewards[is_whole & (walks.times >= log.longest)].sum() / (MEMBERS * walks.per_pool)
    return Estimate(mean, (means[MEMBERS:] - mean) / (2 * MEMBERS) ** 0.5, abs(late))


def spanning(estimates: Sequence[Estimate], quantile: float) -> tuple[float, float, float]:
    """Return a mean and an interval. How far two estimates differ shows how biased they can be."""
    means, errors, slacks = np.array([(x.mean, x.error, x.slack) for x in estimates]).T
    margins = quantile * errors + slacks + np.ptp(means) / 2
    weights = (errors + slacks).clip(1e-30) ** -2
    ends = (means - margins).min(), (means + margins).max()
    return float(np.average(means, weights=weights)), float(ends[0]), float(ends[1])


def _deviations(values: np.ndarray) -> np.ndarray:
    """Return terms whose squares add up to the values' variance."""
    return (values - values.mean()) / (len(values) - 1) ** 0.5


def sentences(found: dict[str, Any]) -> list[str]:
    figures = (
        f"Return: about {found['mean']:.4g}, with a 95% interval from {found['low']:.4g} to "
        f"{found['high']:.4g}, by {found['episodes']:,} episodes. The log's own mean is "
        f"{found['logged_mean']:.4g}. In {found['seen']:.0%} of the policy's states, the logger "
        "also takes the policy's action at times."
    )
    last = f"The policy is {found['verdict']} than the log."
    if found["verdict"] == "not known":
        last = "It is not known whether the policy is better or worse than the log."
    return [figures, *found["notes"], last]


def _verdict(found: dict[str, Any], doubt: float) -> str:
    """``doubt`` is the margin of the log's own mean."""
    gain = found["mean"] - found["logged_mean"]
    margin = found["mean"] - found["low" if gain > 0 else "high"]
    return (
        "not known" if abs(gain) <= np.hypot(margin, doubt) else "better" if gain > 0 else "worse"
    )


def notes_on(found: dict[str, Any], differing: float, spread: float, outlasts: bool) -> list[str]:
    notes = []
    if 1 - found["seen"] > _NOTABLE_SHARE:
        notes.append(
            f"The interval is wide because in {1 - found['seen']:.0%} of the states the policy "
            "takes an action that the logger next to never took there. Log some steps with it."
        )
    if found["episodes"] < _FEW_EPISODES:
        notes.append("The interval is wide because it rests on so few episodes.")
    if outlasts:
        notes.append(
            "The interval is wide because the policy's episodes may outlast the log's, none of "
            "which shows the time limit."
        )
    if found["high"] - found["low"] > spread and not notes:
        notes.append(
            f"The interval is wide because the policy differs from the log at {differing:.0%} of "
            "the steps, so few logged episodes follow it for long. Log more episodes."
        )
    return notes
