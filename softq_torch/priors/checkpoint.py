"""An earlier policy as the prior."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from softq_torch.policies.agent import Agent, policy_logits
from softq_torch.policies.priors import Percept, Prior, with_floor
from softq_torch.ranges import Fraction


class CheckpointPrior(Prior):
    """Holds the whole earlier agent, so that its run is not needed again.

    ``path`` says only where it came from: the trainer supplies the blueprint and the weights.
    """

    def __init__(self, path: str | None, floor: Fraction, blueprint: Mapping[str, Any]) -> None:
        super().__init__()
        self.agent = Agent(blueprint).requires_grad_(False).eval()
        self._floor = floor

    def forward(self, percept: Percept) -> Tensor:
        preferences, log_prior = self.agent.preferences(percept.observations)
        logits = policy_logits(preferences, self.agent.tau, log_prior)
        return with_floor(logits.softmax(-1), self._floor) if self._floor else logits
