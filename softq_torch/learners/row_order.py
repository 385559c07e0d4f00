"""Finding out whether a table that was taken for a set is one."""

import torch

from softq_torch.core.hooks import LearnerHook
from softq_torch.core.update import UpdateResult
from softq_torch.core.value import Agent
from softq_torch.replay.buffer import SequenceBuffer

_EVERY_UPDATES, _FADING, _NEGLIGIBLE = 16, 0.1, 0.1


class RowOrder(LearnerHook):
    """Training also reads the table as a vector. The policy does only while its choices need it.

    They do if the choice without it loses, by the policy's own Q, a tenth of what a random one
    would. Otherwise the policy is exactly the same for every order, and for any number of rows.
    """

    STORED = "_count _losses"

    def __init__(self, policy: Agent) -> None:
        self._policy, self._count, self._losses = policy, 0, [0.0, 0.0]
        self._switches = [
            x
            for name, x in policy.named_buffers()
            if name.endswith(".order_matters") and not name.startswith("prior.agent.")
        ]

    @staticmethod
    def is_needed(agent: Agent) -> bool:
        return any(leaf.may_have_order for leaf in agent.observations.leaves)

    @torch.no_grad()
    def follow(self, buffer: SequenceBuffer, result: UpdateResult) -> None:
        self._count += 1
        if self._count % _EVERY_UPDATES:
            return
        self._switch(False)
        blind = self._policy.logits(result.batch.observations).argmax(-1, keepdim=True)
        self._switch(True)
        values, log_prior = self._policy.preferences(result.batch.observations)
        legal = (
            torch.ones_like(values) if log_prior is None else log_prior.isfinite().expand_as(values)
        )
        lowest = values.amin(-1, keepdim=True)
        gaps = torch.where(legal.bool(), values, lowest).amax(-1, keepdim=True) - values
        gaps = gaps.clamp_min(0)  # in a final state, where nothing is legal
        losses = (
            gaps.gather(-1, blind).mean(),
            ((gaps * legal).sum(-1) / legal.sum(-1).clamp_min(1)).mean(),
        )
        self._losses = [
            old + _FADING * (new.item() - old)
            for old, new in zip(self._losses, losses, strict=True)
        ]
        self._switch(self._losses[0] > _NEGLIGIBLE * self._losses[1])

    def metrics(self) -> dict[str, float]:
        return {"inputs/worth_of_order": self._losses[0] / max(self._losses[1], 1e-30)}

    def _switch(self, on: bool) -> None:
        for switch in self._switches:
            switch.fill_(on)
