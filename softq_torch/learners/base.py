"""What the trainer asks of a learner, and what a learner is given."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from softq_torch.behaviors.basic import Behavior
from softq_torch.core.policy import SoftQ, Temperature
from softq_torch.core.update import Objective
from softq_torch.core.value import Agent
from softq_torch.envs.collect.collector import Collector
from softq_torch.programs.program import Mode
from softq_torch.replay.dataset import Dataset
from softq_torch.support.stateful import Stateful


class Reading(NamedTuple):
    costs: np.ndarray  # the mean of each that has a limit
    errors: np.ndarray  # their standard errors


class Gauge(Stateful):
    """Measures a policy's costs, as it is played once it is shipped."""

    looks: int  # in the course of a run
    final_looks: int  # at its end

    def __call__(self, policy: SoftQ, look: int, is_final: bool = False) -> Reading:
        raise NotImplementedError

    def require_costs(self, was_paid: np.ndarray, is_final: bool) -> None:
        """Object to a cost that does not exist. Those that training ``was_paid`` do."""


@dataclass(frozen=True)
class Components:
    agent: Agent
    collector: Collector | None  # None when learning from data alone
    behavior: Behavior
    objective: Objective
    temperature: Temperature
    total_steps: int
    seed: int
    mode: Mode = Mode.EAGER  # how an update is run
    bfloat16: bool = False
    dataset: Dataset | None = None
    gauge: Gauge | None = None  # where costs have limits


class Learner(Stateful):
    """Built from ``parts`` and the keys of its YAML file.

    Its state is all but ``policy``'s, which is loaded first. What is under ``"replay"`` gets a file
    of its own, and may be missing.
    """

    collects = True  # whether it steps the training envs
    reads_dataset = False

    parts: Components
    policy: Agent  # what is evaluated and saved; up to date whenever advance has returned
    steps: int  # in the unit of total_steps
    updates: int

    @property
    def progress(self) -> float:
        return min(self.steps / self.parts.total_steps, 1.0)

    @property
    def behavior_progress(self) -> float:
        """Until one return has differed from another, there is nothing to exploit."""
        behavior, collector = self.parts.behavior, self.parts.collector
        waits = behavior.waits_for_a_contrast and collector and not collector.saw_a_contrast
        return 0.0 if waits else self.progress

    def advance(self) -> None:
        """Do a small piece of work. A run can be saved and resumed between any two calls."""
        raise NotImplementedError

    def metrics(self) -> dict[str, float]:
        """Return TensorBoard scalars, without affecting what is learned."""
        raise NotImplementedError
