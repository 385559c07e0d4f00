"""What a policy's episodes say of its return."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from softq_torch.evaluation.rollouts import Episode
from softq_torch.support.intervals import interval

Score = dict[str, Any]

_FEWEST_BATCHES = 20


def score_of(episodes: Sequence[Episode], is_endless: bool = False) -> Score:
    """``std`` is that of the returns, and ``low`` and ``high`` bound their mean at 95%."""
    returns = np.array([episode.total for episode in episodes])
    mean = float(returns.mean())
    low, high = interval(returns) if len(returns) > 1 else (None, None)
    score = {"mean": mean, "std": float(returns.std()), "episodes": len(returns)}
    if not is_endless or len(batches := _batch_means(episodes)) < 2:
        return score | {"low": low, "high": high}
    steps, (below, above) = episodes[0].length, np.array(interval(batches)) - batches.mean()
    rates = {"": mean / steps, "_low": mean / steps + below, "_high": mean / steps + above}
    score |= {"low": float(mean + below * steps), "high": float(mean + above * steps)}
    return score | {f"reward_per_step{end}": float(rate) for end, rate in rates.items()}


def _batch_means(episodes: Sequence[Episode]) -> np.ndarray:
    """Neighbouring steps are alike, so the batches are as long as their number allows."""
    parts = np.array([episode.batches for episode in episodes])
    count = min(-(-_FEWEST_BATCHES // len(parts)), parts.shape[1])
    return np.concatenate([batch.mean(1) for batch in np.array_split(parts, count, 1)])


def described(score: Score) -> str:
    count = score["episodes"]
    over = f"over {count:,} episode{'s' * (count != 1)}"
    if "reward_per_step" in score:
        mean, low, high = (score[f"reward_per_step{end}"] for end in ("", "_low", "_high"))
        return (
            f"{mean:.5g} for each step (95% interval {low:.5g} to {high:.5g}, from batches of "
            f"steps), {over} with no end, stopped at eval.max_episode_steps"
        )
    ends = ""
    if score.get("low") is not None:
        ends = f" (95% interval {score['low']:.5g} to {score['high']:.5g})"
    shares = {"success_rate": "successes", "wins": "wins", "draws": "draws", "losses": "losses"}
    details = "".join(f", {score[key]:.0%} {name}" for key, name in shares.items() if key in score)
    return f"{score['mean']:.5g}{ends} {over}{details}"
