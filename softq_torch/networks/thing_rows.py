"""An action for each of a table's rows, however many it has, and then any others."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor, nn

from softq_torch.networks.rows import Rows
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import ObservationSpec

Arrays = Mapping[str, Tensor]


class ThingRows(Rows):
    def __init__(self, actions: ActionSpec, observations: ObservationSpec) -> None:
        super().__init__(actions)
        assert observations.numbered is not None
        self._leaf = observations.groups()[observations.numbered]
        # Below 0 where the table's last rows have no action, such as a row of totals.
        self._others = len(actions) - self._leaf.rows

    def network(self, make_network: Callable[..., nn.Module], extra: int = 0) -> nn.Module:
        return make_network(max(self._others, 0) + extra, per_row=True)

    def read(self, network: nn.Module, outputs: Tensor, observations: Arrays) -> Tensor:
        rows = observations[self._leaf.name].shape[1 + self._leaf.row_axis]
        return outputs[:, : rows + self._others]

    def log_prior(
        self, own: Tensor | None, masks: Sequence[Tensor], observations: Arrays
    ) -> Tensor | None:
        if self._leaf.holds:
            real = nn.functional.pad(
                observations[self._leaf.name][..., -1], (0, self._others), value=1
            )
            masks = [real > 0, *masks]
            masks = [torch.stack(torch.broadcast_tensors(*masks)).all(0)] if masks[1:] else masks
        return super().log_prior(own, masks, observations)
