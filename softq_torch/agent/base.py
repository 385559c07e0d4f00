"""What acting, evaluating and exporting need of a soft Q-function."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from softq_torch.agent.heads import policy_logits
from softq_torch.networks.rows import DimensionRows, Rows
from softq_torch.networks.staged_rows import StagedRows
from softq_torch.networks.thing_rows import ThingRows
from softq_torch.priors.traced import TracedPrior
from softq_torch.spaces.actions import ActionSpec, StagedActions
from softq_torch.spaces.observations import CHOSEN, MEMORY, RECALLED, ObservationSpec


def rows_for(actions: ActionSpec, observations: ObservationSpec) -> Rows:
    if observations.numbered:
        return ThingRows(actions, observations)
    if isinstance(actions, StagedActions):
        return StagedRows(actions)
    return DimensionRows(actions) if actions.index_shape else Rows(actions)


class SoftQ(nn.Module):
    """``forward`` gives Q ``[N, A]`` in the env's reward units, and the prior's logits or ``None``.

    ``blueprint`` holds the plain values that it is built from, which a checkpoint stores.
    """

    tau: Tensor
    state_size = 0  # of what it carries between steps, which ends with 1 + the previous action

    def __init__(self, blueprint: Mapping[str, Any]) -> None:
        super().__init__()
        self.blueprint = blueprint
        self.observations = ObservationSpec.from_dict(blueprint["observations"])
        self.actions = ActionSpec.from_dict(blueprint["actions"])
        self.num_actions = len(self.actions)
        self.rows = rows_for(self.actions, self.observations)

    @property
    def device(self) -> torch.device:
        return self.tau.device

    @property
    def is_recordable(self) -> bool:
        """Whether its operations are known to be the same at every call. A user's may not be."""
        return all(
            type(m).__module__.startswith(("softq_torch.", "torch.nn."))
            and not isinstance(m, TracedPrior)
            for m in self.modules()
        )

    def recall(self, observations: Mapping[str, Tensor], length: int = 1) -> Mapping[str, Tensor]:
        """Add the memory's state after each of ``length`` consecutive steps, time first.

        With no state given, the episodes start here. With no memory, this does nothing.
        """
        if not self.state_size or RECALLED in observations:
            return observations
        if (state := observations.get(MEMORY)) is None:
            state = self.tau.new_zeros(next(iter(observations.values())).shape[0], self.state_size)
        return {**observations, RECALLED: self._next_states(observations, state, length)}

    def preferences(self, observations: Mapping[str, Tensor]) -> tuple[Tensor, Tensor | None]:
        """Like ``forward``, but Q only up to a constant for each state: all that acting needs."""
        return self(observations)

    def logits(self, observations: Mapping[str, Tensor]) -> Tensor:
        """Return the Boltzmann policy's logits, ``[N, A]``, with ``-inf`` at forbidden actions."""
        preferences, log_prior = self.preferences(observations)
        return policy_logits(preferences, self.tau, log_prior)

    def stage_logits(self, observations: Mapping[str, Tensor]) -> Callable[[Tensor, slice], Tensor]:
        """Return a function that gives the logits of a round of stages, after these choices."""
        return lambda digits, stages: self.logits({**observations, CHOSEN: digits})[:, stages]

    def q_and_logits(self, observations: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        q, log_prior = self(observations)
        return q, policy_logits(q, self.tau, log_prior)

    def _next_states(
        self, observations: Mapping[str, Tensor], state: Tensor, length: int
    ) -> Tensor:
        raise NotImplementedError
