"""An estimate of a policy's worth, in words."""

from typing import Any

import numpy as np

_NOTABLE_SHARE, _FEW_EPISODES = 0.05, 20


def sentences(found: dict[str, Any]) -> list[str]:
    figures = (
        f"Worth:  {found['mean']:.4g}, with a 95% interval from {found['low']:.4g} to "
        f"{found['high']:.4g}, by {found['episodes']:,} episodes. The log's own mean is "
        f"{found['logged_mean']:.4g}. In {found['seen']:.0%} of the policy's states, the logger "
        "also takes the policy's action at times."
    )
    last = f"The policy is {found['verdict']} than the log."
    if found["verdict"] == "not known":
        last = "It is not known whether the policy is better or worse than the log."
    return [figures, *found["notes"], last]


def verdict_of(found: dict[str, Any], doubt: float) -> str:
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
