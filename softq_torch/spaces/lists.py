"""A Sequence or a Graph as padded tables, whose last column is 1 in a real row."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from softq_torch.errors import BadValueError

if TYPE_CHECKING:
    from softq_torch.spaces.leaves import Leaf

MOST_ROWS = 65_536
ENDS = 2  # an edge's first columns: the rows of the nodes that it leads from and to


def width_of(parts: Sequence["Leaf"]) -> int:
    """Return the columns that a row's parts take, with each category one-hot."""
    return sum(
        int(sum(part.high) - sum(part.low)) + len(part.low)
        if part.kind == "categorical"
        else int(np.prod(part.shape))
        for part in parts
    )


def table_of(leaf: "Leaf", given: Any) -> np.ndarray:
    """Return the real rows of what the env gave for a list, or for a graph's nodes or edges."""
    columns = []
    if leaf.holds == "edges":
        nodes, given, links = given
        columns.append(_links(leaf, links, len(nodes)))
    elif leaf.holds == "nodes":
        given = given[0]
    for part in leaf.parts if not columns or len(columns[0]) else ():
        values = [part.pick(row) for row in given] if leaf.holds == "items" else part.pick(given)
        columns.append(_columns(leaf, part, values))
    if len({len(part) for part in columns}) > 1:
        raise BadValueError(f"'{leaf.name}' with parts of different lengths", "Give one for each.")
    if not len(columns[0]):
        return np.zeros((0, leaf.shape[1]), leaf.dtype)
    return np.concatenate([*columns, np.ones((len(columns[0]), 1))], 1, dtype=leaf.dtype)


def padded(leaf: "Leaf", table: np.ndarray, rows: int) -> np.ndarray:
    if len(table) > rows:
        key = "max_edges" if leaf.holds == "edges" else "max_rows"
        raise BadValueError(
            f"{len(table):,} rows in '{leaf.name}', where there is room for {rows:,}",
            f"Set env.{key} to the most that there can be, up to {MOST_ROWS:,}. With init_from, "
            "a new run goes on from this one's policy.",
        )
    whole = np.zeros((rows, table.shape[1]), table.dtype)
    whole[: len(table)] = table
    return whole


def _links(leaf: "Leaf", given: Any, nodes: int) -> np.ndarray:
    links = np.asarray([] if given is None else given, int)
    if links.size and (links.shape[1:] != (ENDS,) or links.min() < 0 or links.max() >= nodes):
        raise BadValueError(
            f"edge_links in '{leaf.name}' that are not pairs of its {nodes} nodes",
            "Give an array [edges, 2] of the nodes' row numbers.",
        )
    return links.reshape(-1, ENDS)


def _columns(leaf: "Leaf", part: "Leaf", given: Any) -> np.ndarray:
    values = part.convert(given)
    if not values.size:
        return np.zeros((len(values), width_of([part])))
    if values.shape[1:] != part.shape:
        raise BadValueError(
            f"'{leaf.name}' with shape {values.shape}, where each row has {part.shape}",
            "Correct the space, or what the env returns.",
        )
    values = values.reshape(len(values), -1)
    if part.kind != "categorical":
        return values
    part.require_valid(values)
    ranges = zip(values.T, part.low, part.high, strict=True)
    return np.concatenate([own[:, None] == np.arange(a, b + 1) for own, a, b in ranges], 1)
