"""Value heads beside the agent's own, and those of the costs that its policy pays for."""

from collections.abc import Callable, Mapping
from typing import cast

import torch
from torch import Tensor, nn

from softq_torch.core.actions import ActionFactors
from softq_torch.networks.autoregressive import AutoregressiveNetwork
from softq_torch.networks.inputs import Features


class ExpectedReturn(nn.Module):
    """A duelling network for a policy's return of some reward. It does not train the features."""

    def __init__(self, make_network: Callable[[int], nn.Module], factors: ActionFactors) -> None:
        super().__init__()
        self.network, self._factors = factors.network(make_network, 1), factors
        self.unit = nn.Buffer(torch.zeros(()))  # of the outputs

    def forward(
        self, features: Features, observations: Mapping[str, Tensor], policy: Tensor
    ) -> Tensor:
        """Return Q in units, in the shape of the ``policy``."""
        outputs = self.network(_detached(features))
        rows = self._factors.read(self.network, outputs, observations)
        mean = (policy.view_as(rows) * rows).sum(-1, keepdim=True)
        return (self._factors.share_out(outputs[:, -1:]) + rows - mean).view_as(policy)

    def advantages(self, features: Features, observations: Mapping[str, Tensor]) -> Tensor:
        """Return Q in the reward's units, up to a constant for each row."""
        return self._factors.read(self.network, self.network(features), observations) * self.unit


class Costs(nn.Module):
    """A limited agent's Q is of the reward less each cost times its multiplier.

    Its network needs many updates to follow a new multiplier. So the part that it has yet to learn
    is charged through a head for each cost, and the policy answers at once.
    """

    def __init__(
        self, count: int, make_network: Callable[[int], nn.Module], factors: ActionFactors
    ) -> None:
        super().__init__()
        self.networks = nn.ModuleList(ExpectedReturn(make_network, factors) for _ in range(count))
        self.multipliers = nn.Buffer(torch.zeros(count, dtype=torch.float64))
        self.unlearned = nn.Buffer(torch.zeros(count))
        self.needs_draws = nn.Buffer(torch.tensor(True))  # the greedy policy has other costs

    @property
    def heads(self) -> list[ExpectedReturn]:
        return cast(list[ExpectedReturn], list(self.networks))

    @torch.no_grad()
    def forward(self, features: Features, observations: Mapping[str, Tensor]) -> Tensor:
        """Return what to take from the advantages."""
        return self._total([head.advantages(features, observations) for head in self.heads])

    def reader(self, features: Features) -> Callable[[Tensor, slice], Tensor]:
        """Likewise for a round of stages, after the given choices."""
        networks = [cast(AutoregressiveNetwork, head.network) for head in self.heads]
        readers = [network.reader(network(features)) for network in networks]
        pairs = list(zip(readers, self.heads, strict=True))
        return lambda *at: self._total([read(*at) * head.unit for read, head in pairs])

    def _total(self, advantages: list[Tensor]) -> Tensor:
        first, *others = (own * self.unlearned[place] for place, own in enumerate(advantages))
        return sum(others, first)


def _detached(features: Features) -> Features:
    if isinstance(features, dict):
        return {name: part.detach() for name, part in features.items()}
    return features.detach()
