"""The types and ranges of the root config. Defaults and meanings are in conf/config.yaml.

Stored runs are read through this schema too, so a key added after a release needs a default here
that keeps the behaviour from before it.
"""

from typing import Annotated, Any, Literal, Self

from annotated_types import Ge
from pydantic import BaseModel, ConfigDict, model_validator

from softq_torch.support.ranges import Count, Fraction, Natural, NonNegative, Positive, Rate

GROUPS = "target", "prior", "behavior", "network", "learner"

# The losses import only torch, so the ranges of the targets' parameters stand here.
TARGET_PARAMETERS: dict[str, Any] = {
    "lam": Fraction,
    "n": Count,
    "sigma": Fraction,
    "rho_bar": Positive,
    "c_bar": Positive,
}
# The arguments that the trainer supplies, and that a config therefore cannot.
SUPPLIED = {
    "target": {"q", "steps", "gamma", "tau", "log_prior"},
    "prior": {"obs", "num_actions", "network", "make_network", "make_agent", "blueprint"},
    "behavior": {"seed", "num_envs"},
    "network": {"input_shape", "num_outputs", "observations"},
    "learner": {"parts"},
}
AGENT_PARAMETERS: dict[str, Any] = {
    "head": Literal["auto", "separate", "shared", "plain"],
    "normalize_observations": bool,
    "scale_values": bool,
}


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


class Env(Section):
    id: str | None
    kwargs: dict[str, Any]
    num_envs: Count
    vectorization: Literal["sync", "subprocess", "native"]
    wrappers: list[str | dict[str, Any]]
    max_episode_steps: Count | None
    action_bins: Annotated[int, Ge(2)] | None
    frame_stack: Count
    clip_rewards: bool


class AutoTau(Section):
    target_kl: Rate
    min: Positive
    max: Positive

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max:
            raise ValueError("auto_tau.min must not be above auto_tau.max")
        return self


class Eval(Section):
    every_steps: Natural
    episodes: Count
    greedy: bool
    epsilon: Fraction
    max_episode_steps: Count
    video: bool


class Checkpoint(Section):
    every_steps: Natural
    replay: bool


class Log(Section):
    every_steps: Natural


class DatasetFormat(Section):
    columns: dict[str, str | list[str]] = {}
    decimal: Literal["auto", "point", "comma"] = "auto"
    encoding: str = "auto"


class Config(Section):
    total_steps: Count
    seed: Natural
    gamma: Fraction
    tau: NonNegative | Literal["auto"]
    auto_tau: AutoTau
    env: Env
    dataset: str | None
    dataset_format: DatasetFormat = DatasetFormat()
    eval: Eval
    checkpoint: Checkpoint
    log: Log
    device: str
    threads: Count
    compile: bool
    precision: Literal["fp32", "bf16"]

    # Each is a _target_ and its arguments, which are checked against its own signature.
    target: dict[str, Any]
    prior: dict[str, Any]
    behavior: dict[str, Any]
    network: dict[str, Any]
    learner: dict[str, Any]
    choices: dict[str, str | None]  # the name of the option chosen in each group
