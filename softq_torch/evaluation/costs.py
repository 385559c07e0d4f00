"""What a policy's episodes say of its costs, and of the parts of its reward."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from softq_torch.core.policy import SoftQ
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.evaluation.rollouts import Episode
from softq_torch.evaluation.scores import Score
from softq_torch.support.intervals import interval

_NOTABLE = 0.1  # an excess, as a share of its limit


def costs_of(episodes: Sequence[Episode], recipe: EnvRecipe, is_endless: bool) -> Score:
    """A cost is an episode's sum, or with no end the mean for each step."""

    def sums(name: str) -> np.ndarray:
        return np.array([episode.info.get(name, 0.0) for episode in episodes])

    found: Score = {}
    if recipe.reward_weights:
        parts = range(len(recipe.reward_weights))
        found["objectives"] = [float(sums(f"reward_{part}").mean()) for part in parts]
    for name, limit in recipe.limits.items():
        costs = sums(name) / (episodes[0].length if is_endless else 1)
        low, high = interval(costs) if len(costs) > 1 else (None, None)
        own = {"mean": float(costs.mean()), "low": low, "high": high, "limit": limit}
        found.setdefault("constraints", {})[name] = own
    return found


def with_multipliers(score: Score, policy: SoftQ) -> Score:
    prices, costs = policy.multipliers, score.get("constraints", {})
    priced = {name: own | {"multiplier": prices.get(name)} for name, own in costs.items()}
    return score | {"constraints": priced} if costs else score


def excess(score: Score) -> float:
    """Return how far the costs are over their limits, each as a share from 0 to 2."""
    pairs = ((own["mean"], own["limit"]) for own in score.get("constraints", {}).values())
    return sum((cost - limit) / max(abs(cost), abs(limit)) for cost, limit in pairs if cost > limit)


def cost_scalars(score: Score) -> dict[str, float]:
    scalars = {f"objectives/{n}": mean for n, mean in enumerate(score.get("objectives", ()))}
    for name, own in score.get("constraints", {}).items():
        tags = {"mean": name} | {key: f"{name}_{key}" for key in ("low", "high", "limit")}
        scalars |= {f"limits/{tag}": own[key] for key, tag in tags.items() if own[key] is not None}
    return scalars


def cost_lines(score: Score) -> Iterator[str]:
    if parts := score.get("objectives"):
        yield f"Parts:  {', '.join(f'{part:.5g}' for part in parts)}"
    for name, own in score.get("constraints", {}).items():
        ends = (
            "" if own["low"] is None else f" (95% interval {own['low']:.4g} to {own['high']:.4g})"
        )
        line = f"Cost:   {name} is {own['mean']:.4g}{ends}, for a limit of {own['limit']:g}."
        if (price := own.get("multiplier")) is not None:
            line += f" Its multiplier is {price:.3g}."
        yield line
    if score.get("constraints") and score.get("greedy") is False:
        yield "These figures are the drawn policy's, and the greedy one may break a limit."


def unmet_limits(result: Mapping[str, Any]) -> Iterator[str]:
    """Return what a run's result says against its last policy."""
    score = result.get("final_eval") or result.get("estimate") or {}
    of_the_best = result.get("best_eval") or result.get("best_estimate")
    advice = "Either no policy can meet that, or the run needs more steps."
    if of_the_best and of_the_best.get("constraints") and not excess(of_the_best):
        advice = "checkpoints/best.pt met the limits: load and export that file."
    for name, own in score.get("constraints", {}).items():
        figures = f"it has {own['mean']:.4g}, and the limit is {own['limit']:g}"
        if (own["mean"] if own["low"] is None else own["low"]) > own["limit"]:
            yield f"The policy breaks the limit on {name}: {figures}. {advice}"
        elif own["mean"] - own["limit"] > _NOTABLE * abs(own["limit"]):
            yield (
                f"It is not known whether the policy keeps to the limit on {name}: {figures}, with "
                f"a 95% interval from {own['low']:.4g} to {own['high']:.4g}."
            )
