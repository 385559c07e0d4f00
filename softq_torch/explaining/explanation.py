"""What :func:`softq_torch.explain` returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from softq_torch.core.policy import SoftQ
from softq_torch.explaining import teacher
from softq_torch.explaining.tree import Input, Lessons, Tree, grown, lines_of, table_of
from softq_torch.policies.policy import Policy
from softq_torch.spaces.naming import action_dimensions
from softq_torch.spaces.observations import MASK, Observations

_MOST_WEIGHED, _MOST_DRAWN = 2000, 1500  # states
_MOST_DRAWN_DIMENSIONS = 3
_NOTABLE = 0.05  # an input's importance


class Explanation:
    """A decision tree that acts much as a policy does. It prints as rules.

    ``importance`` has each input's share in the policy's choices, the largest first. ``comparison``
    is what `compare` says of the tree, with the policy as its baseline. ``kept`` is the share of
    the policy's gain over random actions that the tree keeps, or ``None`` where that is not known.
    """

    def __init__(
        self,
        agent: SoftQ,
        states: Observations,
        inputs: Sequence[Input],
        action_names: Sequence[str],
        max_leaves: int,
    ) -> None:
        self._reader, self._agent, self._states = Policy(agent), agent, states
        self._inputs, self._action_names = inputs, action_names
        choices = teacher.choices_of(agent, states)
        votes = teacher.votes_of(agent, states, choices)
        self._lessons = Lessons(table_of(agent.observations, states), choices, votes)
        root = grown(self._lessons, inputs, agent.actions, max_leaves)
        self._tree = Tree(root, inputs, agent.actions, action_names)
        self.importance: dict[str, float] = {}
        self.comparison: dict[str, Any] = {}
        self.kept: float | None = None

    def act(self, obs: Any, mask: Any = None) -> Any:
        """Return the tree's action, as the env takes it. Under a mask it is a legal one."""
        arrays = self._reader._one(obs, mask)
        row, legal = table_of(self._agent.observations, arrays)[0], arrays.get(MASK)
        return self._agent.actions.at(self._tree.choose(row, None if legal is None else legal[0]))

    def __str__(self) -> str:
        return "\n".join([*lines_of(self._tree.described()), "", *self._summary()])

    __repr__ = __str__

    def _weigh(self, rng: np.random.Generator) -> None:
        rows = rng.permutation(len(self._lessons.table))[:_MOST_WEIGHED]
        shares = teacher.importances(
            self._agent, {k: x[rows] for k, x in self._states.items()}, rng
        )
        order = np.argsort(-shares, kind="stable").tolist()
        self.importance = {self._inputs[place].name: float(shares[place]) for place in order}
        is_whole = np.isfinite(self._lessons.table[rows][:, order[:2]]).all(1)
        self._drawn = rows[is_whole][:_MOST_DRAWN], order[:2]

    def _summary(self) -> list[str]:
        found, lines = self.comparison, []
        if found:
            lines.append(
                f"The tree earns {found['mean']:.5g} an episode, and the policy "
                f"{found['baseline_mean']:.5g} (a difference of {found['difference']:+.4g}, 95% "
                f"interval {found['low']:.4g} to {found['high']:.4g})."
            )
        if self.kept is not None:
            lines.append(f"It keeps {self.kept:.0%} of the policy's gain over random actions.")
        if self._agent.limits:
            lines.append(
                "It follows the greedy policy, and may break the limits: compare it first."
            )
        if main := [f"{name} {x:.0%}" for name, x in self.importance.items() if x >= _NOTABLE]:
            among = " among the legal actions" * bool(self._agent.observations.mask_source)
            lines.append(f"The policy's choices{among} turn on: {', '.join(main)}.")
        return lines

    def _stored(self) -> dict[str, Any]:
        """Return what the report draws."""
        (rows, columns), actions = self._drawn, self._agent.actions
        values = actions.values(
            self._lessons.choices[rows].reshape(len(rows), *actions.index_shape)
        )
        dimensions = action_dimensions(actions, self._action_names)[:_MOST_DRAWN_DIMENSIONS]
        return {
            "tree": self._tree.described(),
            "summary": self._summary(),
            "importance": self.importance,
            "inputs": [
                {
                    "name": own.name,
                    "values": self._lessons.table[rows, place].tolist(),
                    "words": own.words,
                }
                for place, own in ((place, self._inputs[place]) for place in columns)
            ],
            "actions": [
                _series(own.name or "action", taken.tolist(), own.choices)
                for own, taken in zip(dimensions, values.reshape(len(rows), -1).T, strict=False)
            ],
        }


def _series(name: str, values: list[Any], choices: Any) -> dict[str, Any]:
    """A choice among a few has a word for each number, and any other action is an amount."""
    taken = [value for value in choices if value in set(values)]
    if not taken or (len(taken) > 7 and not isinstance(taken[0], str)):
        return {"name": name, "values": values, "words": []}
    return {
        "name": name,
        "values": list(map(taken.index, values)),
        "words": [choices[x] for x in taken],
    }
