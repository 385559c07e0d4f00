"""What the trainer asks of a learner, and what a learner is given."""

from dataclasses import dataclass
from typing import Any

from softq_torch.agent.agent import Agent
from softq_torch.agent.temperature import AutoTemperature
from softq_torch.behaviors.basic import Behavior
from softq_torch.envs.collector import Collector
from softq_torch.losses.diagnostics import Target
from softq_torch.programs.program import Mode
from softq_torch.replay.dataset import Dataset


@dataclass(frozen=True)
class Parts:
    agent: Agent
    collector: Collector | None  # None when learning from data alone
    behavior: Behavior
    target: Target
    temperature: AutoTemperature | None  # None when the user fixed τ
    gamma: float
    total_steps: int
    seed: int
    mode: Mode = Mode.EAGER  # how an update is run
    bfloat16: bool = False
    dataset: Dataset | None = None
    refunds_kl: bool = False


class Learner:
    """Built from ``parts`` and the keys of its YAML file."""

    collects = True  # whether it steps the training envs
    reads_dataset = False

    policy: Agent  # what is evaluated and saved; up to date whenever advance has returned
    steps: int  # in the unit of total_steps
    updates: int

    def advance(self) -> None:
        """Do a small piece of work. A run can be saved and resumed between any two calls."""
        raise NotImplementedError

    def metrics(self) -> dict[str, float]:
        """Return TensorBoard scalars, without affecting what is learned."""
        raise NotImplementedError

    def values_ran_away(self) -> bool:
        return False

    def state_dict(self) -> dict[str, Any]:
        """Return all state but ``policy``'s. What is under ``"replay"`` gets a file of its own."""
        raise NotImplementedError

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Called after ``policy`` has been loaded. ``"replay"`` may be missing."""
        raise NotImplementedError
