"""What an agent carries from step to step: fixed traces of its features and of its actions."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from softq_torch.networks.inputs import Features, VectorInput
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.leaves import Leaf
from softq_torch.support.transfer import constant

ENCODED_WIDTH = 32  # a vector up to this wide is remembered as it is

_LATEST = 5  # steps that are kept one by one
_TIME_SCALES = 8, 48, 10_000  # of the fading sums. The last is a count that stays finite.
_MOST_ONE_HOT = 8


class Memory(nn.Module):
    """For each feature: its latest values, its fading sums, and its value at the episode's start.

    Nothing in the recurrence is learned, so a state that was stored long ago is still sound, and
    what the reward needs much later is there before any gradient has asked for it.

    Args:
        encoder: Gives ``width`` features, or is ``None`` if the inputs are those.
        width: The number of features.
        actions: What the agent chooses among, or ``None`` if their numbers mean nothing later.
    """

    def __init__(self, encoder: nn.Module | None, width: int, actions: ActionSpec | None) -> None:
        super().__init__()
        self.encoder = encoder
        keeps = [0.0] * _LATEST + [1 - 1 / scale for scale in _TIME_SCALES] + [1.0]
        shifts = [1.0] * (_LATEST - 1) + [0.0] * (len(keeps) - _LATEST)
        # In NumPy: on the meta device, where an agent is first sized, arithmetic takes seconds.
        self.transition = constant(np.diag(keeps) + np.diag(shifts, -1), torch.float32)
        always = [1.0] + [0.0] * (_LATEST - 1) + [1.0] * len(_TIME_SCALES)
        self.writes = constant([[*always, 1.0], [*always, 0.0]])  # at the start, and later
        self.action_codes = _action_codes(actions)
        codes = actions.dimensions if actions else 0
        if self.action_codes is not None:
            codes = self.action_codes.shape[1]
        self._codes = codes
        self.size = len(keeps) * (width + codes)
        self.readout = VectorInput(Leaf((), "vector", (self.size,), "float32"), tails=True)

    def forward(self, features: Features, traces: Tensor, previous: Tensor, length: int) -> Tensor:
        """Return the traces after each observation, ``[length·B, size]``.

        Args:
            features: Of ``length`` steps of ``B`` sequences, time first.
            traces: Those before each step. Only the first step's are read.
            previous: 1 + the action that led to each step, or 0 at an episode's start.
        """
        if self.encoder is not None:
            features = nn.functional.layer_norm(self.encoder(features), (ENCODED_WIDTH,))
        assert isinstance(features, Tensor)
        numbers = previous[:, 0].long()
        codes = (
            previous[:, : self._codes] if self.action_codes is None else self.action_codes[numbers]
        )
        values = torch.cat([features, codes], 1)
        goes_on, slots = numbers.clamp_max(1), len(self.transition)
        written = self.writes[goes_on][:, :, None] * values[:, None]
        kept = self.transition * goes_on[:, None, None]
        state = traces.unflatten(0, (length, -1))[0].unflatten(1, (slots, -1))
        states = []
        for keep, write in zip(
            *(x.unflatten(0, (length, -1)) for x in (kept, written)), strict=True
        ):
            states.append(state := torch.baddbmm(write, keep, state))
        return torch.cat(states).flatten(1)


def _action_codes(actions: ActionSpec | None) -> Tensor | None:
    """Return a row for no action and one for each action: one-hot, or else its binary digits.

    Each of several dimensions gets its number alone, or the state would be very wide.
    """
    if actions is None or actions.index_shape:
        return None
    count = len(actions)
    if count <= _MOST_ONE_HOT:
        return constant(np.eye(count + 1, count, -1), torch.float32)
    digits = 2 ** np.arange(math.ceil(math.log2(count + 1)))
    return constant(np.arange(count + 1)[:, None] // digits % 2, torch.float32)
