"""A decision tree over named inputs, fitted to a policy's actions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from softq_torch.errors import import_extra
from softq_torch.spaces.actions import ActionSpec, StagedActions
from softq_torch.spaces.naming import action_dimensions, input_names
from softq_torch.spaces.observations import Observations, ObservationSpec

_LEEWAY = 0.005
_MOST_SINGLED_OUT = 64  # categories of an input that a split may ask for one by one


class Input(NamedTuple):
    name: str
    categories: Sequence[int] = ()
    words: Sequence[str] = ()  # of those, if they have no order
    may_be_missing: bool = False


def inputs_of(spec: ObservationSpec, declared: Sequence[str]) -> list[Input]:
    names, found = input_names(spec, declared), []
    for leaf in spec.leaves:
        for entry, name in enumerate(names[leaf.name]):
            is_category = leaf.kind == "categorical"
            codes = range(int(leaf.low[entry]), int(leaf.high[entry]) + 1) if is_category else ()
            found.append(Input(name, codes, leaf.words, entry in leaf.missing))
    return found


def table_of(spec: ObservationSpec, observations: Observations) -> np.ndarray:
    """Return ``[N, inputs]``, in the env's own units. A missing reading is below all others."""
    parts = [observations[leaf.name] for leaf in spec.leaves]
    table = np.concatenate([part.reshape(len(part), -1) for part in parts], 1, dtype=float)
    return np.where(np.isnan(table), -np.inf, table)


@dataclass
class Leaf:
    choice: np.ndarray  # the action's number in each dimension
    # For each dimension that is no amount, its values' weights. They rank the legal ones.
    votes: list[np.ndarray | None]
    share: float  # of the states


@dataclass
class Split:
    column: int
    value: float
    is_equality: bool  # else the question is whether the input is at most the value
    yes: "Node"
    no: "Node"


Node = Leaf | Split


class Tree:
    def __init__(
        self, root: Node, inputs: Sequence[Input], actions: ActionSpec, action_names: Sequence[str]
    ) -> None:
        self._root, self._inputs, self._actions = root, inputs, actions
        self._dimensions = action_dimensions(actions, action_names)

    def choose(self, row: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        """Return an action's number. For an illegal one, the next best or the nearest serves."""
        node, actions = self._root, self._actions
        while isinstance(node, Split):
            own = row[node.column]
            node = (
                node.yes
                if (own == node.value if node.is_equality else own <= node.value)
                else node.no
            )
        choice = node.choice.copy()
        for place, legal in enumerate(
            [] if mask is None else np.split(mask, actions.row_starts[1:])
        ):
            if not legal[choice[place]]:
                votes = node.votes[place]
                ranks = -np.abs(np.arange(len(legal)) - choice[place]) if votes is None else votes
                choice[place] = np.where(legal, ranks, -np.inf).argmax()
        return choice.reshape(actions.index_shape)

    def described(self, node: Node | None = None) -> dict[str, Any]:
        """Return it as nested questions and answers, in words."""
        node = node or self._root
        if isinstance(node, Leaf):
            return {"action": self.words_for(node.choice), "share": node.share}
        own = self._inputs[node.column]
        value = own.words[int(node.value)] if own.words else f"{node.value:.15g}"
        question = f"{own.name} {'is' if node.is_equality else '<='} {value}"
        if own.may_be_missing:
            question = (
                f"{own.name} is missing" if node.value == -np.inf else f"{question} or missing"
            )
        return {
            "question": question,
            "yes": self.described(node.yes),
            "no": self.described(node.no),
        }

    def words_for(self, choice: np.ndarray) -> str:
        values = np.ravel(self._actions.values(choice.reshape(self._actions.index_shape))).tolist()
        parts = []
        for dimension, value in zip(self._dimensions, values, strict=True):
            word = dimension.choices.get(value) or (f"{value:.4g}" if value % 1 else f"{value:.0f}")
            parts.append(f"{dimension.name or 'action'} = {word}")
        return ", ".join(parts)


def lines_of(node: dict[str, Any], depth: int = 0) -> Iterator[str]:
    """Yield a described tree as nested rules."""
    indent = "    " * depth
    if "action" in node:
        yield f"{indent}{node['action']}  ({node['share']:.0%} of the steps)"
        return
    for head, branch in (f"if {node['question']}:", "yes"), ("else:", "no"):
        yield indent + head
        yield from lines_of(node[branch], depth + 1)


class Lessons(NamedTuple):
    table: np.ndarray  # [N, inputs]
    choices: np.ndarray  # [N, dimensions]
    votes: Sequence[np.ndarray]  # see teacher.votes_of


def grown(lessons: Lessons, inputs: Sequence[Input], actions: ActionSpec, max_leaves: int) -> Node:
    """One regression tree serves every action space: on one-hot choices its criterion is Gini's."""
    sklearn_tree = import_extra("sklearn.tree", "explain", "explain")
    questions = list(_questions(lessons.table, inputs))
    # scikit-learn computes in float32, which keeps ranks exactly and timestamps not at all.
    features = np.stack(
        [
            np.unique(lessons.table[:, column], return_inverse=True)[1]
            if category is None
            else lessons.table[:, column] != category
            for column, category in questions
        ],
        1,
    )
    are_amounts = (
        actions.is_amount if isinstance(actions, StagedActions) else [False] * actions.dimensions
    )
    sizes = actions.sizes if actions.index_shape else [len(actions)]
    weights = lessons.votes[0].sum(1)
    targets, ballots = [], []
    for own, votes, is_amount, size in zip(
        lessons.choices.T, lessons.votes, are_amounts, sizes, strict=True
    ):
        taken = np.unique(own)
        if not is_amount and votes.shape[1] < len(taken):
            votes = votes * (own[:, None] == taken)
        targets.append(2 * own[:, None] / size if is_amount else votes / weights[:, None])
        ballots.append(None if is_amount else (taken, votes, size))
    fitted = sklearn_tree.DecisionTreeRegressor(max_leaf_nodes=max_leaves, random_state=0)
    shape = fitted.fit(features, np.concatenate(targets, 1), weights / weights.mean()).tree_

    def leaf(rows: np.ndarray) -> Leaf:
        votes = [own and np.bincount(own[0], own[1][rows].sum(0), own[2]) for own in ballots]
        means = np.average(lessons.choices[rows], 0, weights[rows]).round().astype(int)
        choice = [
            mean if own is None else own.argmax() for mean, own in zip(means, votes, strict=True)
        ]
        return Leaf(np.array(choice), votes, len(rows) / len(weights))

    def node(number: int, rows: np.ndarray) -> Node:
        left, right = shape.children_left[number], shape.children_right[number]
        if left < 0:
            return leaf(rows)
        column, category = questions[shape.feature[number]]
        values = lessons.table[rows, column]
        count = np.count_nonzero(features[rows, shape.feature[number]] <= shape.threshold[number])
        if count in (0, len(rows)):  # a rounded threshold above has moved its few states away
            return node(left if count else right, rows)
        value = _threshold(np.sort(values), int(count)) if category is None else category
        is_yes = values <= value if category is None else values == value
        yes, no = node(left, rows[is_yes]), node(right, rows[~is_yes])
        if isinstance(yes, Leaf) and isinstance(no, Leaf) and (yes.choice == no.choice).all():
            return leaf(rows)
        return Split(column, value, category is not None, yes, no)

    return node(0, np.arange(len(weights)))


def _threshold(ordered: np.ndarray, count: int) -> float:
    """For the sake of fewer digits, a few states beside the fitted threshold may change sides."""
    if ordered[count - 1] == -np.inf:
        return -np.inf
    count, ordered = count - int(np.isinf(ordered).sum()), ordered[np.isfinite(ordered)]
    leeway = int(_LEEWAY * min(count, len(ordered) - count)) if (ordered % 1).any() else 0
    return _roundest(ordered[count - 1 - leeway], ordered[count + leeway])


def _questions(table: np.ndarray, inputs: Sequence[Input]) -> Iterator[tuple[int, int | None]]:
    """Yield each column, with None to ask for a threshold, or a category to ask for."""
    for column, own in enumerate(inputs):
        if not own.words:
            yield column, None
        if own.words or 2 < len(own.categories) <= _MOST_SINGLED_OUT:
            codes, counts = np.unique(table[:, column], return_counts=True)
            yield from (
                (column, int(code)) for code in codes[np.argsort(-counts)][:_MOST_SINGLED_OUT]
            )


def _roundest(low: float, high: float) -> float:
    """Return a number with few digits from ``low`` up to, but not, ``high``.

    So the tree that is printed is exactly the one that acts.
    """
    if not (low % 1 or high % 1):
        return float(math.floor((low + high) / 2))
    for digits in range(-math.ceil(math.log10(high - low)), 18):
        if low <= (middle := round((low + high) / 2, digits)) < high:
            return float(middle) + 0.0
    return float(low)
