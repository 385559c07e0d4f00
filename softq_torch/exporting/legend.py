"""What the numbers of an exported policy stand for, where their names and shapes do not say."""

import math
from collections.abc import Iterator

from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.leaves import Leaf
from softq_torch.spaces.observations import AGENT_NUMBER, ObservationSpec


def legend_of(observations: ObservationSpec, actions: ActionSpec) -> dict[str, list[str]]:
    """Return, by an input's or an output's name, the word of each code or of each column."""
    legend = {leaf.name: list(leaf.words) for leaf in observations.leaves if leaf.words}
    legend |= {leaf.name: list(_columns(leaf)) for leaf in observations.leaves if leaf.holds}
    if observations.agents:
        legend[AGENT_NUMBER] = list(observations.agents)
    if actions.table.dtype.kind == "U":
        legend["action"] = actions.table.tolist()
    return legend


def _columns(leaf: Leaf) -> Iterator[str]:
    if leaf.holds == "edges":
        yield from ("from", "to")
    for part in leaf.parts:
        name, count = ".".join(map(str, part.path)) or "entry", math.prod(part.shape)
        for entry in range(count):
            own = f"{name}[{entry}]" if count > 1 else name
            if part.kind == "categorical":
                codes = range(int(part.low[entry]), int(part.high[entry]) + 1)
                yield from (f"{own}={code}" for code in codes)
            else:
                yield own
    yield "real"
