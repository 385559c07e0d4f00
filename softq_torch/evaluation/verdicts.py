"""What a comparison comes to, in one sentence."""

import math
from collections.abc import Mapping
from typing import Any

Comparison = dict[str, Any]

NOT_GOOD_ENOUGH = 4  # a command's exit code
_MEANS = "mean", "baseline_mean"
_SLACK = 0.05  # of a limit, since a policy that uses all of it measures above it half of the time
_FOR_POWER = 2.0  # with this many times the episodes that would just tell, 4 tries in 5 do


def is_decided(found: Comparison, margin: float | None) -> bool:
    """With a ``margin`` the question is only whether the policy is at most that much worse."""
    if margin is None:
        return found["verdict"] != "not known"
    return not found["low"] < -margin <= found["high"]


def with_limits(found: Comparison, limits: Mapping[str, float], steps: int = 1) -> Comparison:
    """Add both policies' costs. In a task with no end, they are for each of its ``steps``."""
    costs = {
        name: {key: found["info"].get(name, {}).get(key, 0.0) / steps for key in _MEANS}
        | {"limit": limit}
        for name, limit in limits.items()
    }
    return found | {"constraints": costs} if costs else found


def concluded(found: Comparison, margin: float | None) -> Comparison:
    """Add the sentence, the episodes that would tell, and whether the policy is good enough."""
    found = found | {"episodes_needed": _episodes_needed(found, margin)}
    if margin is not None:
        found |= {"margin": margin, "good_enough": found["low"] >= -margin and not _broken(found)}
    return found | {"sentence": _sentence(found, margin)}


def _broken(found: Comparison) -> list[str]:
    costs = found.get("constraints", {}).items()
    return [name for name, own in costs if own["mean"] - own["limit"] > _SLACK * abs(own["limit"])]


def _episodes_needed(found: Comparison, margin: float | None) -> int | None:
    """If the difference is what it seems to be."""
    gap = found["difference"] + (margin or 0)
    if is_decided(found, margin) or not gap:
        return None
    doubt = abs(found["low" if gap > 0 else "high"] - found["difference"])
    needed = _FOR_POWER * found["episodes"] * (doubt / gap) ** 2
    unit = 10 ** max(math.floor(math.log10(needed)) - 1, 0)
    return math.ceil(needed / unit) * unit


def _sentence(found: Comparison, margin: float | None) -> str:
    figures, each = found.get("reward_per_step", found), "an episode"
    if figures is not found:
        each = "a step"
    difference, low, high = (figures[name] for name in ("difference", "low", "high"))
    over = f"over {found['episodes']:,} episodes"
    means = f"{figures['mean']:.5g} against {figures['baseline_mean']:.5g}"
    if found["verdict"] != "not known":
        low, high = sorted([abs(low), abs(high)])
        text = (
            f"The policy is {found['verdict']} than the baseline by {abs(difference):.4g} {each} "
            f"({means}; 95% interval {low:.4g} to {high:.4g}, {over})"
        )
    elif low == high:
        text = (
            f"The policy and the baseline earned the same in each of {found['episodes']:,} episodes"
        )
    else:
        text = (
            "It is not known whether the policy is better than the baseline: the difference is "
            f"{difference:+.4g} {each} ({means}; 95% interval {low:.4g} to {high:.4g}, {over})"
        )
    if margin is not None and (broken := _broken(found)):
        text += f", and it is not good enough, since it breaks the limit on {broken[0]}"
    elif margin is not None:
        known = (
            ""
            if found["good_enough"]
            else "not "
            if is_decided(found, margin)
            else "not known to be "
        )
        text += f", and it is {known}good enough for the margin of {margin:g}"
    if needed := found["episodes_needed"]:
        text += f", and about {needed:,} episodes would tell"
    costs = (
        f" Its {name} is {own['mean']:.4g} against {own['baseline_mean']:.4g}, for a limit of "
        f"{own['limit']:g}."
        for name, own in found.get("constraints", {}).items()
    )
    return f"{text}.{''.join(costs)}"
