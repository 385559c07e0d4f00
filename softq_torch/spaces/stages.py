"""An action as a row of small choices: a coarse interval of each dimension, then finer ones."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

CHOICES = 11  # in a stage. It is odd, so that the middle of a range is a value.
_MOST_UNSPLIT = 16
_MOST_ROUNDS = 32  # of one level. Acting takes them in turn.
_MOST_DIMENSIONS_IN_TURN = 3  # at the finer levels, where they depend on each other far less


class Stages:
    """A dimension's value has a number, and each of that number's digits is a stage.

    The ``S`` stages are in the order of acting, and the first ``D`` are the coarse ones. Those of
    one round are chosen together, and know the choices of all earlier rounds.
    """

    def __init__(self, counts: Sequence[int], is_amount: Sequence[bool]) -> None:
        found = []
        for dimension, (count, splits) in enumerate(zip(counts, is_amount, strict=True)):
            for level, (size, stride) in enumerate(_digits(count) if splits else [(count, 1)]):
                is_in_turn = not level or len(counts) <= _MOST_DIMENSIONS_IN_TURN
                found.append(
                    (level, dimension % _MOST_ROUNDS * is_in_turn, dimension, size, stride)
                )
        self.levels, turns, self.dimensions, self.sizes, self.strides = np.array(sorted(found)).T
        _, firsts, self.round_of = np.unique(
            self.levels * _MOST_ROUNDS + turns, return_index=True, return_inverse=True
        )
        ends = [*firsts[1:].tolist(), len(found)]
        self.rounds = [slice(*pair) for pair in zip(firsts.tolist(), ends, strict=True)]
        self.shape = len(found), int(self.sizes.max())
        self.is_amount = np.array(is_amount)[self.dimensions]
        # Each dimension's stages and their strides, [D, levels], padded with a stride of 0.
        self.members, self.weights = np.zeros((2, len(counts), self.levels.max() + 1), np.int64)
        self.members[self.dimensions, self.levels] = np.arange(len(found))
        self.weights[self.dimensions, self.levels] = self.strides

    def indices(self, digits: Any) -> Any:
        """Return each dimension's number ``[..., D]``, from the stages' choices ``[..., S]``."""
        return (digits[..., self.members] * self.weights).sum(-1)


def _digits(count: int) -> list[tuple[int, int]]:
    """Return the size and the stride of each digit, the coarsest first."""
    if count <= _MOST_UNSPLIT:
        return [(count, 1)]
    levels = next(n for n in range(2, 64) if CHOICES**n >= count)
    base = next(n for n in range(2, CHOICES + 1) if n**levels >= count)
    strides = [base**level for level in reversed(range(levels))]
    return [(min(math.ceil(count / stride), base), stride) for stride in strides]
