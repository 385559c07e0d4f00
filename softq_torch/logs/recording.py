"""Turning the steps of several envs into whole episodes."""

from collections.abc import Iterable

import numpy as np

from softq_torch.envs.collector import Transition
from softq_torch.replay.dataset import Episodes
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import Observations, ObservationSpec

_FIELDS = "actions", "rewards", "terminated", "truncated", "behavior_log_prob"


def record(
    transitions: Iterable[Transition], observations: ObservationSpec, actions: ActionSpec
) -> Episodes:
    """Return the episodes that end within ``transitions``, in the order of their ends."""
    running: dict[int, tuple[list[Observations], list[dict[str, np.ndarray]]]] = {}
    seen, steps, lengths = [], [], []
    for transition in transitions:
        if transition.cut is not None:  # an episode that its env's failure cut short is left out
            running = {env: own for env, own in running.items() if not transition.cut[env]}
        for env in np.flatnonzero(transition.valid).tolist():
            own_seen, own_steps = running.setdefault(env, ([], []))
            own_seen.append(_row(transition.observations, env))
            own_steps.append({name: getattr(transition, name)[env] for name in _FIELDS})
            if transition.terminated[env] or transition.truncated[env]:
                seen += [*own_seen, _row(transition.next_observations, env)]
                steps += own_steps
                lengths.append(len(running.pop(env)[1]))
    columns = _stacked(steps)
    columns["actions"] = actions.values(columns["actions"])
    return Episodes(
        "recording", np.array(lengths), _stacked(seen), columns, (observations, actions)
    )


def _row(observations: Observations, env: int) -> Observations:
    return {name: values[env].copy() for name, values in observations.items()}


def _stacked(rows: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
