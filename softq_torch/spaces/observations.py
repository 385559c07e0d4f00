"""Any supported observation space, seen as a flat dictionary of named arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from enum import IntEnum
from typing import Any, Literal

import numpy as np
from gymnasium import spaces

from softq_torch.errors import UserError
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.leaves import ENDS, Leaf
from softq_torch.spaces.observation_spaces import leaves_of

MASK = "action_mask"
# Beside an observation's arrays: a memory's state before it was seen, and the state after.
MEMORY, RECALLED = "state", "recalled"
CHOSEN = "chosen"  # likewise: the choices of a staged action, which its later rows depend on
COSTS = "costs"  # likewise: those of the step that led to it, where they have limits
# A game's observation has what an agent sees and that agent's number, and beside it its status.
SEEN, AGENT, AGENT_NUMBER, STATUS = "seen", "agent", "obs.agent", "status"
Observations = dict[str, np.ndarray]

FEWEST_ENTITIES = 5  # a shorter table is taken for a set only if the user says so


class Status(IntEnum):
    PLAYING = 0
    TERMINATED = 1
    TRUNCATED = 2


@dataclass(frozen=True)
class ObservationSpec:
    """The arrays of an observation, and where its action mask comes from."""

    leaves: tuple[Leaf, ...]
    mask_source: Literal["observation", "info", "method"] | None = None
    mask_name: str = MASK
    frames: int = 1  # with more, they are each leaf's first axis
    numbered: str | None = None  # the group whose rows the actions number
    agents: tuple[str, ...] = ()  # of a game, by their numbers
    seats: tuple[tuple[int, ...], ...] = ()  # each one's Seat, where their spaces are unlike
    reads_mask: bool = False  # whether V knows which actions are legal

    @classmethod
    def from_space(
        cls, space: spaces.Space, mask_in_info: bool = False, frames: int = 1, masks: bool = True
    ) -> "ObservationSpec":
        """With ``masks``, an entry ``action_mask`` is the mask, and no part of the observation."""
        in_space = masks and isinstance(space, spaces.Dict) and MASK in space.spaces
        if isinstance(space, spaces.Dict) and in_space:
            space = spaces.Dict([item for item in space.spaces.items() if item[0] != MASK])
        leaves = tuple(leaves_of(space, (), frames))
        if not leaves:
            raise UserError(
                f"The observation space {space} holds no numbers of a fixed shape. "
                "Turn it into a Box with a wrapper in env.wrappers."
            )
        source: Any = "observation" if in_space else "info" if mask_in_info else None
        return cls(leaves, source, frames=frames)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "ObservationSpec":
        def restored(value: Any) -> Any:
            if isinstance(value, Mapping):
                return Leaf(**{name: restored(field) for name, field in value.items()})
            return tuple(map(restored, value)) if isinstance(value, list | tuple) else value

        return cls(**{**stored, "leaves": restored(stored["leaves"])})

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def in_dtypes_of(self, other: "ObservationSpec") -> "ObservationSpec":
        """An agent keeps the precision that it was first trained in."""
        dtypes = {leaf.name: leaf.dtype for leaf in other.leaves}
        leaves = (replace(leaf, dtype=dtypes.get(leaf.name, leaf.dtype)) for leaf in self.leaves)
        return replace(self, leaves=tuple(leaves))

    def with_lists_of(
        self, other: "ObservationSpec", any_length: bool = False
    ) -> "ObservationSpec":
        """Keep the lists that an agent reads, with the room that it had for them, or more."""
        rooms = {leaf.name: leaf.rows for leaf in other.leaves if leaf.holds}

        def room(leaf: Leaf) -> int:
            if leaf.group != other.numbered or leaf.holds == "edges":
                return max(rooms[leaf.name], leaf.rows * any_length)
            return leaf.rows if any_length and self.numbered else rooms[leaf.name]

        leaves = (
            replace(leaf, shape=(room(leaf), leaf.shape[1])) if leaf.holds else leaf
            for leaf in self.leaves
            if not leaf.holds or leaf.name in rooms
        )
        return replace(self, leaves=tuple(leaves), numbered=other.numbered if rooms else None)

    def with_rows(
        self, rows: Mapping[str, int], actions: ActionSpec
    ) -> tuple["ObservationSpec", ActionSpec]:
        """Return both spaces where the named parts have that many rows."""

        def resized(leaf: Leaf) -> Leaf:
            axis, shape = leaf.row_axis, leaf.shape
            return replace(leaf, shape=(*shape[:axis], rows[leaf.name], *shape[axis + 1 :]))

        if self.numbered in rows:
            assert self.numbered is not None
            actions = actions.resized(rows[self.numbered] - self.groups()[self.numbered].rows)
        leaves = (resized(leaf) if leaf.name in rows else leaf for leaf in self.leaves)
        return replace(self, leaves=tuple(leaves)), actions

    def groups(self) -> dict[str, Leaf]:
        """Return the first part of each group of entities, by its name."""
        return {leaf.name: leaf for leaf in self.leaves if leaf.group == leaf.name}

    def real_rows(self, observations: Observations, num_actions: int) -> np.ndarray | None:
        """Return which actions have a row, if they number those of a list."""
        if not (self.numbered and self.groups()[self.numbered].holds):
            return None
        real = observations[self.numbered][:, :num_actions, -1] > 0
        return np.pad(real, [(0, 0), (0, num_actions - real.shape[1])], constant_values=True)

    @property
    def has_image(self) -> bool:
        return any(leaf.kind == "image" for leaf in self.leaves)

    def layout(self, num_actions: int) -> dict[str, tuple[tuple[int, ...], str]]:
        """Return the shape and dtype of each array that :meth:`encode` gives, batch axis aside."""
        layout = {leaf.name: (leaf.shape, leaf.dtype) for leaf in self.leaves}
        return layout | ({MASK: ((num_actions,), "bool")} if self.mask_source else {})

    def example(self, rows: int, num_actions: int = 1) -> Observations:
        """Return a batch of valid observations, for tracing."""
        layout = self.layout(num_actions)
        arrays = {name: np.ones((rows, *shape), dtype) for name, (shape, dtype) in layout.items()}
        for leaf in self.leaves:
            if leaf.kind == "categorical":
                arrays[leaf.name][:] = np.reshape(leaf.low, leaf.shape)
            elif leaf.holds == "edges":
                arrays[leaf.name][..., :ENDS] = 0
        return arrays

    def observation(self, arrays: Observations, row: int) -> Any:
        """Return one row as a user would give it."""
        values = ((leaf, arrays[leaf.name][row]) for leaf in self.leaves)
        return self.nested([leaf.words[value] if leaf.words else value for leaf, value in values])

    def nested(self, values: Sequence[Any]) -> Any:
        """Return a value for each leaf in the env's own structure."""
        root: dict[Any, Any] = {}
        for leaf, value in zip(self.leaves, values, strict=True):
            node, (*parents, last) = root, ("obs", *leaf.path)
            for key in parents:
                node = node.setdefault(key, {})
            node[last] = value
        return root["obs"]

    def encode(self, observation: Any, info: Mapping[str, Any]) -> Observations:
        """Flatten logged observations, whose mask already has an entry for each action."""
        arrays = {leaf.name: leaf.convert(leaf.pick(observation)) for leaf in self.leaves}
        source = observation if self.mask_source == "observation" else info
        if self.mask_source and MASK in source:
            arrays[MASK] = np.array(source[MASK], bool)
        return arrays


Specs = tuple[ObservationSpec, ActionSpec]
