"""Which actions a policy takes, as scalars under the actions' own names."""

from collections.abc import Sequence

import numpy as np

from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.naming import action_dimensions

_MOST_STEPS = 20_000  # of steps that are kept, each with an action for every env
_MOST_VALUES = _MOST_DIMENSIONS = 32  # that get a line each


class ActionTally:
    def __init__(self, actions: ActionSpec) -> None:
        self._actions = actions
        self._taken: list[np.ndarray] = []

    def add(self, indices: np.ndarray) -> None:
        if len(self._taken) < _MOST_STEPS:
            self._taken.append(indices)

    def scalars(self, names: Sequence[str] = ()) -> dict[str, float]:
        """Return each choice's share of the steps, and each amount's mean and outer deciles."""
        if not sum(map(len, self._taken)):
            return {}
        values = self._actions.values(np.concatenate(self._taken))
        columns = values.reshape(len(values), -1).T
        scalars: dict[str, float] = {}
        dimensions = action_dimensions(self._actions, names)[:_MOST_DIMENSIONS]
        for dimension, column in zip(dimensions, columns, strict=False):
            tag = "/".join(filter(None, ["taken_actions", dimension.name]))
            if 0 < len(dimension.choices) <= _MOST_VALUES:
                choices = dimension.choices.items()
                scalars |= {f"{tag}/{word}": np.mean(column == value) for value, word in choices}
            elif column.dtype.kind != "U":
                low, high = np.quantile(column, [0.1, 0.9])
                scalars |= {f"{tag}/mean": column.mean(), f"{tag}/10%": low, f"{tag}/90%": high}
        return {tag: float(value) for tag, value in scalars.items()}
