"""The seam for an exploration bonus, and ours: a state is as rare as the rarest thing about it."""

import math
from collections.abc import Mapping
from itertools import combinations
from typing import Any
from zlib import crc32

import numpy as np

from softq_torch.behaviors.sampling import places
from softq_torch.replay.buffer import Layout
from softq_torch.spaces.leaves import Leaf
from softq_torch.spaces.observations import ObservationSpec
from softq_torch.support.stateful import Stateful

Notes = Mapping[str, np.ndarray]
_CELL, _VISITS = "rarest_cell", "visits"
_BINS = 32
_PAIRED_BINS = 8
_MOST_CODES = 65_536
_MOST_PAIRED_CODES = 64
_WIDEST_WITH_PAIRS = 12
_MOST_ENTRIES = 1024
_WATCH_EVERY_CALLS, _LONGEST_STRIDE, _FEWEST_LEAPS = 7, 2, 10
_SLOTS_OF_TRIES = 262_139  # a prime
# These bound the memory and the work, and let an endless episode come back to a place.
_MOST_STATES, _MOST_ACTIONS = 1000, 64


class Bonus(Stateful):
    """The reward of ``behavior=directed``'s explorer. The policy never sees it.

    Its constructor may ask for ``observations`` (their spec), ``action_shape``, ``num_envs`` and
    ``seed``. The replay keeps its ``notes`` of each state, so that it can give the bonus when a
    step is sampled, and none is stale. What it needs to resume goes in ``STORED``, or in its own
    ``state_dict`` and ``load_state_dict``, to which arrays come back as tensors.
    """

    notes: Layout = {}  # noqa: RUF012 - each one's shape and dtype, by name

    def visit(self, inputs: np.ndarray, first: np.ndarray) -> Notes:
        """Take in each env's scaled inputs ``[N, D]``, and return their notes ``[N, ...]``.

        ``first`` marks the envs whose episode starts here.
        """
        raise NotImplementedError

    def __call__(self, notes: Notes) -> np.ndarray:
        """Return the bonus for reaching these states: 0 or more, in any unit."""
        raise NotImplementedError

    def tried(self, actions: np.ndarray, valid: np.ndarray) -> None:
        """Take in the actions that were taken in the states of the last visit."""

    def optimism(self, notes: Notes) -> np.ndarray | float:
        """Return what to add to the explorer's Q in these states, in mean bonuses."""
        return 0.0

    def tries(self) -> np.ndarray | float:
        """Return how often its episode has taken each action in each state of the last visit."""
        return 0.0

    def metrics(self) -> dict[str, float]:
        return {}


class Rarity(Bonus):
    """Counts each value of each entry, and in a short observation those of each pair of entries.

    Whole states are not counted: noise would make each one new for ever, while it soon fills the
    few bins of its own entries, and is then left out. A counter is a ``cell``, and cell 0 is
    for states never counted.

    A state's bonus is 1/√count of its rarest cell, and next to none if its episode has seen it. An
    action that has seldom been tried there is valued higher, or the network's guess would stand.
    """

    STORED = "counts _tries _moves _muting _latest _calls visits=_visits.records"
    notes = {_CELL: ((), "int64"), _VISITS: ((), "uint8")}  # noqa: RUF012

    def __init__(
        self, observations: ObservationSpec, action_shape: tuple[int, ...], num_envs: int, seed: int
    ) -> None:
        self._shape, self._visits = action_shape, Visits(num_envs)
        self._cells = np.zeros(num_envs, np.int64)
        codes = np.concatenate([_codes(leaf) for leaf in observations.leaves])
        self._entries = np.sort(np.random.default_rng(seed).permutation(len(codes))[:_MOST_ENTRIES])
        codes = codes[self._entries]
        self._sizes = np.where(codes, codes, _BINS)
        self._coarseness = np.where(codes, 1, _BINS // _PAIRED_BINS)
        self._paired_sizes = np.where(codes, codes.clip(max=_MOST_PAIRED_CODES), _PAIRED_BINS)
        pairs = combinations(range(len(codes)), 2) if len(codes) <= _WIDEST_WITH_PAIRS else ()
        self._pairs = np.array(list(pairs), int).reshape(-1, 2).T
        sizes = np.concatenate([self._sizes, self._paired_sizes[self._pairs].prod(0)])
        self._starts = 1 + sizes.cumsum() - sizes
        self.counts = np.zeros(1 + sizes.sum())
        self.counts[0] = np.inf
        self._is_amount = codes == 0
        self._latest: np.ndarray | None = None
        self._moves = np.zeros((2, len(codes)), np.int64)  # all, and those that leap
        self._muting, self._calls = np.zeros(len(sizes)), 0
        self._tries = np.zeros(_SLOTS_OF_TRIES, np.float32)

    def visit(self, inputs: np.ndarray, first: np.ndarray) -> Notes:
        visits = self._visits.arrive(inputs, first)
        if inputs.shape[1] > len(self._entries):
            inputs = inputs[:, self._entries]
        bins = (np.tanh(inputs / 3) + 1) * ((_BINS - 0.01) / 2)
        levels = np.where(self._is_amount, bins, inputs).astype(np.int64)
        cells = levels % self._sizes
        self._watch_for_noise(cells)
        if self._pairs.size:
            coarse, (first, second) = cells // self._coarseness % self._paired_sizes, self._pairs
            pairs = coarse[:, first] * self._paired_sizes[second] + coarse[:, second]
            cells = np.concatenate([cells, pairs], 1)
        cells += self._starts
        np.add.at(self.counts, cells.ravel(), 1.0)
        rarest = (self.counts.take(cells) + self._muting).argmin(1)
        self._cells = cells[np.arange(len(cells)), rarest]
        return {_CELL: self._cells, _VISITS: visits}

    def __call__(self, notes: Notes) -> np.ndarray:
        return self.counts[notes[_CELL]] ** -0.5 * (1.0 + notes[_VISITS]) ** -4

    def tried(self, actions: np.ndarray, valid: np.ndarray) -> None:
        self._visits.leave(actions)
        slots = _slots(self._cells[:, None], places(actions, self._shape))
        np.add.at(self._tries, slots[valid], np.float32(1))

    def optimism(self, notes: Notes) -> np.ndarray:
        slots = _slots(notes[_CELL][..., None], np.arange(math.prod(self._shape)))
        return 1 / (1 + 8 * self._tries.take(slots).reshape(*slots.shape[:-1], *self._shape))

    def tries(self) -> np.ndarray:
        return self._visits.tries(self._shape)

    def metrics(self) -> dict[str, float]:
        return {"exploration/values_seen": int(np.count_nonzero(self.counts[1:]))}

    def _watch_for_noise(self, levels: np.ndarray) -> None:
        """Mute the amounts that take many values and mostly leap between them."""
        self._calls += 1
        latest, self._latest = self._latest, levels.copy()
        if latest is None or self._calls % _WATCH_EVERY_CALLS:
            return
        distances = np.abs(levels - latest)
        self._moves += (distances > 0).sum(0), (distances > _LONGEST_STRIDE).sum(0)
        used = np.add.reduceat(self.counts > 0, self._starts)[: len(self._sizes)]
        moves, leaps = self._moves
        noisy = self._is_amount & (used >= _BINS // 4) & (2 * leaps > moves + _FEWEST_LEAPS)
        self._muting = np.where(np.concatenate([noisy, noisy[self._pairs].any(0)]), np.inf, 0)


def _codes(leaf: Leaf) -> np.ndarray:
    """Return how many codes each entry has, or 0 for an amount."""
    if leaf.kind == "categorical":
        return (np.subtract(leaf.high, leaf.low) + 1).clip(max=_MOST_CODES).astype(int)
    return np.full(math.prod(leaf.shape), max(leaf.code_counts) if leaf.is_board else 0)


def _slots(cells: np.ndarray, actions: np.ndarray) -> np.ndarray:
    return (cells + actions * 40_503) % _SLOTS_OF_TRIES


class Visits:
    def __init__(self, num_envs: int) -> None:
        self.records: list[dict[int, list[Any]]] = [{} for _ in range(num_envs)]
        self._here: list[list[Any]] = []  # the actions taken before in each env's state

    def arrive(self, states: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Return how often each env's episode has been in its state before."""
        self._here = []
        for record, state, starts in zip(self.records, states, first.tolist(), strict=True):
            if starts or len(record) >= _MOST_STATES:
                record.clear()
            self._here.append(record.setdefault(crc32(state.tobytes()), []))
        return np.array(list(map(len, self._here)))

    def tries(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return how often each env took each action where it is, ``[N, *shape]``."""
        tries = np.zeros((len(self._here), *shape))
        for own, actions in zip(tries, self._here, strict=True):
            if actions:
                own.flat = np.bincount(places(np.array(actions), shape).ravel(), None, own.size)
        return tries

    def leave(self, actions: np.ndarray) -> None:
        for taken, action in zip(self._here, actions.tolist(), strict=True):
            taken[:] = *taken[1 - _MOST_ACTIONS :], action
