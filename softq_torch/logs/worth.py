"""A policy's mean return from a log alone, with a 95% interval. See docs/offline.md."""

from typing import Any

import numpy as np
import torch

from softq_torch.logs.worth_model import MEMBERS, Answers, Trail, fitted

FEWEST_EPISODES = 4
_FEWEST_EFFECTIVE = 0.1  # of the steps, under the importance weights
_RAREST, _FEWEST_EXAMPLES = 0.01, 10
_NOTABLE_SHARE = 0.05


def worth(
    trail: Trail, logged_chances: np.ndarray | None, scored: np.ndarray, seed: int
) -> dict[str, Any]:
    """All episodes teach the fit, and the ``scored`` ones give its starts and correct its errors.

    Each member of an ensemble is fitted to half of the episodes, and corrected on the other half.
    So their spread is the fit's own error, and the episodes' spread is the log's.
    """
    episodes, valid = trail.episodes.numpy(), trail.valid.numpy()
    rewards, count = trail.rewards.double().numpy(), len(scored)
    returns, lengths = np.bincount(episodes, rewards), np.bincount(episodes, valid)
    firsts = np.searchsorted(episodes, np.arange(count))
    # What a step earns on the whole is known, so the fit is left with what differs.
    to_come = (returns.cumsum()[episodes] - rewards.cumsum() + rewards)[valid]
    unit = float(np.sqrt(np.mean(to_come**2))) or 1.0
    shares = _halves(scored, np.random.default_rng(seed))
    answers = fitted(trail, shares, unit, seed)

    unseen_by = ~shares[:, episodes]
    chances = (answers.chances * unseen_by).sum(0) / unseen_by.sum(0)
    counts = valid & scored[episodes]
    ratios = trail.agrees.numpy() / (
        chances.clip(_RAREST) if logged_chances is None else logged_chances
    )
    weights = _weights(ratios, counts, np.arange(len(valid)) - firsts[episodes])
    corrected = answers.of_chosen[:, firsts] + np.stack(
        [np.bincount(episodes, own) for own in _errors(trail, answers) * weights]
    )
    held = ~shares & scored
    of_episodes = (corrected * held).sum(0)[scored] / held.sum(0)[scored]
    # Halves that were corrected on the same episodes differ by the fit alone.
    of_fit = np.mean([corrected[way::2][:, scored] for way in (0, 1)], 2)
    error = np.hypot(of_episodes.std(ddof=1) / scored.sum() ** 0.5, of_fit.std(ddof=1))

    is_rare = chances < max(_RAREST, _FEWEST_EXAMPLES / valid.sum())
    unseen = float(is_rare[counts].mean())
    reach = max(np.ptp(returns), np.ptp(rewards[valid]) * lengths.mean(), abs(returns.mean()))
    margin = _quantile(min(scored.sum() - 1, 2 * MEMBERS)) * error + unseen * reach
    mean = float(of_episodes.mean())
    found = {"mean": mean, "low": float(mean - margin), "high": float(mean + margin)}
    found |= {
        "logged_mean": float(returns.mean()),
        "seen": 1 - unseen,
        "episodes": int(scored.sum()),
    }
    doubt = _quantile(count - 1) * returns.std(ddof=1) / count**0.5
    return found | {
        "verdict": _verdict(found, float(np.hypot(margin, doubt))),
        "notes": _notes(found, 1 - trail.agrees.numpy()[counts].mean(), margin > returns.std()),
    }


def sentences(found: dict[str, Any]) -> list[str]:
    figures = (
        f"Worth:  {found['mean']:.4g}, with a 95% interval from {found['low']:.4g} to "
        f"{found['high']:.4g}, by {found['episodes']:,} episodes. The log's own mean is "
        f"{found['logged_mean']:.4g}, and it has seen {found['seen']:.0%} of what the policy does."
    )
    last = f"The policy is {found['verdict']} than the log."
    if found["verdict"] == "not known":
        last = "It is not known whether the policy is better or worse than the log."
    return [figures, *found["notes"], last]


def _halves(scored: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the episodes that each member learns from. Each next two have opposite halves."""
    shares = np.zeros((MEMBERS, len(scored)), bool)
    for pair in range(0, MEMBERS, 2):
        for own in np.flatnonzero(scored), np.flatnonzero(~scored):
            shares[pair, rng.permutation(own)[::2]] = True
        shares[pair + 1] = ~shares[pair]
    return shares


def _errors(trail: Trail, answers: Answers) -> np.ndarray:
    following = np.roll(answers.of_chosen, -1, 1) * ~trail.ends.numpy()
    return (trail.rewards.numpy() + following - answers.of_logged) * trail.valid.numpy()


def _weights(ratios: np.ndarray, counts: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the product of each step's latest ratios, with a mean of 1 at each time.

    The whole product is the doubly robust estimate's (Thomas and Brunskill 2016). In long episodes
    it rests on next to no steps, so it reaches back only as far as enough of them are left.
    """
    weights, product = counts.astype(float), counts.astype(float)
    for back in range(int(times.max())):
        product = product * np.where(times >= back, np.roll(ratios, back), 1)
        means = np.bincount(times, product) / np.bincount(times, counts).clip(1)
        own = product / np.where(means, means, 1)[times]
        if not own.any() or own.sum() ** 2 < _FEWEST_EFFECTIVE * counts.sum() * (own**2).sum():
            break
        weights = product = own
    return weights


def _quantile(freedom: int) -> float:
    """Student's, for 95%, by the Cornish-Fisher expansion."""
    z = torch.special.ndtri(torch.tensor(0.975)).item()
    return z + (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)


def _verdict(found: dict[str, Any], margin: float) -> str:
    gain = found["mean"] - found["logged_mean"]
    return "not known" if abs(gain) <= margin else "better" if gain > 0 else "worse"


def _notes(found: dict[str, Any], differing: float, is_wide: bool) -> list[str]:
    notes = []
    if 1 - found["seen"] > _NOTABLE_SHARE:
        notes.append(
            f"The interval is wide because in {1 - found['seen']:.0%} of the states the policy "
            "takes an action that the logger next to never took there. Log some steps with it."
        )
    if found["episodes"] < 5 * FEWEST_EPISODES:
        notes.append("The interval is wide because it rests on so few episodes.")
    if is_wide and not notes:
        notes.append(
            f"The interval is wide because the policy differs from the log at {differing:.0%} of "
            "the steps, so few logged episodes follow it for long. Log more episodes."
        )
    return notes
