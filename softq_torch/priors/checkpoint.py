"""An earlier policy as the prior."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from softq_torch.priors.basic import Percept, Prior, with_floor
from softq_torch.support.ranges import Fraction


class CheckpointPrior(Prior):
    """Holds the whole earlier agent, so that its run is not needed again.

    ``path`` says only where it came from: the trainer supplies the blueprint and the weights.
    """

    def __init__(
        self,
        path: str | None,
        floor: Fraction,
        blueprint: Mapping[str, Any],
        make_agent: Callable[[Mapping[str, Any]], Any],
    ) -> None:
        super().__init__()
        self.agent = make_agent(blueprint).requires_grad_(False).eval()
        self._floor = floor

    def forward(self, percept: Percept) -> Tensor:
        logits = self.agent.logits(percept.observations)
        return with_floor(logits.softmax(-1), self._floor) if self._floor else logits
