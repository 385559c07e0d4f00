"""An earlier policy as the prior."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from softq_torch.priors.basic import Percept, Prior, with_floor
from softq_torch.spaces.observations import MEMORY, RECALLED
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
        self._floor, self.state_size = floor, self.agent.state_size

    def of(self, percept: Percept) -> Tensor:
        return self(percept)  # an agent scales its own inputs, in their own precision

    def recall(self, observations: Mapping[str, Tensor], length: int) -> Tensor:
        return self.agent.recall(observations, length).get(RECALLED, observations[MEMORY])

    def forward(self, percept: Percept) -> Tensor:
        observations = dict(percept.observations)
        if self.state_size:
            observations[RECALLED] = observations[RECALLED][:, -self.state_size :]
        logits = self.agent.logits(observations)
        logits = with_floor(logits.softmax(-1), self._floor) if self._floor else logits
        return self.agent.rows.flatten(logits)
