"""The types and ranges of the root config. Defaults and meanings are in conf/config.yaml.

Stored runs are read through this schema too, so a key added after a release needs a default here
that keeps the behaviour from before it.
"""

import math
import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from annotated_types import Ge, Le
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from softq_torch.spaces.leaves import MOST_ROWS
from softq_torch.support.ranges import Count, Fraction, Natural, NonNegative, Number, Positive, Rate

MOST_EPISODES = 10_000_000
GROUPS = "target", "prior", "behavior", "network", "learner"

# The losses import only torch, so the ranges of the targets' parameters stand here.
TARGET_PARAMETERS: dict[str, Any] = {
    "lam": Fraction,
    "n": Count,
    "sigma": Fraction,
    "correction": Fraction,
    "rho_bar": Positive,
    "c_bar": Positive,
}
# The arguments that the trainer supplies, and that a config therefore cannot.
SUPPLIED = {
    "target": {"q", "steps", "gamma", "tau", "log_prior"},
    "prior": {
        "obs",
        "num_actions",
        "action_rows",
        "network",
        "make_network",
        "make_agent",
        "blueprint",
        "traced",
    },
    "behavior": {"seed", "num_envs", "action_shape"},
    "network": {"input_shape", "num_outputs", "observations"},
    "learner": {"parts"},
}


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


class Env(Section):
    id: str | None
    kwargs: dict[str, Any]
    num_envs: Annotated[Count, Le(65_536)]
    vectorization: Literal["sync", "subprocess", "ray", "native", "envpool"]
    start_method: Literal["auto", "fork", "spawn"] = "auto"
    wrappers: list[str | dict[str, Any]]
    max_episode_steps: Count | None
    action_bins: Annotated[int, Ge(2)] | None
    time_limit: Literal["auto", "bootstraps", "ends"] = "auto"
    max_rows: Annotated[Count, Le(MOST_ROWS)] | None = None
    max_edges: Annotated[Count, Le(MOST_ROWS)] | None = None
    actions_pick_rows: bool | Literal["auto"] = "auto"
    frame_stack: Count
    clip_rewards: bool
    reward_weights: Annotated[list[Number], Field(min_length=1)] | None = None
    action_mask: str = "auto"
    normalizers: Literal["skip", "keep"] = "keep"
    index_kwarg: str | None = None
    restarts: Natural = 0
    timeout_seconds: Positive | None = None
    asynchronous: bool = False

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.asynchronous and self.vectorization not in ("subprocess", "ray"):
            raise ValueError("env.asynchronous=true needs env.vectorization=subprocess or ray")
        if self.asynchronous and self.time_limit == "ends":
            raise ValueError("env.time_limit=ends needs env.asynchronous=false")
        if not isinstance(self.kwargs.get(self.index_kwarg or "", 0), int):
            raise ValueError(
                f"env.kwargs.{self.index_kwarg} must be a whole number, the first index"
            )
        return self

    @field_validator("action_mask", mode="before")
    @classmethod
    def _names_a_source(cls, value: Any) -> str:
        if value in (False, None, "none", "false"):  # YAML reads off as false
            return "off"
        if not re.fullmatch(r"auto|off|(obs|info|method)\..+", str(value)):
            raise ValueError("it must be auto, off, obs.KEY, info.KEY or method.NAME")
        return value


class AutoTau(Section):
    target_kl: Rate
    min: Positive
    max: Positive
    charge_kl: bool = False

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max:
            raise ValueError("auto_tau.min must not be above auto_tau.max")
        return self


class AutoGamma(Section):
    long: Fraction = 0.995
    short: Fraction = 0.95
    short_lam: Fraction | None = 0.6

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.short >= self.long:
            raise ValueError("auto_gamma.short must be below auto_gamma.long")
        return self


class Game(Section):
    kind: Literal["auto", "team", "rivals", "independent"] = "auto"
    opponent: Annotated[str | None, Field(coerce_numbers_to_str=True)] = None


class Eval(Section):
    every_steps: Natural
    episodes: Annotated[Natural, Le(MOST_EPISODES)] | Literal["auto"]
    greedy: bool
    epsilon: Fraction
    max_episode_steps: Count
    video: bool
    env_kwargs: dict[str, Any] = {}
    stop_at_return: Number | None = None
    opponent: str = "random"
    held_out: Annotated[Fraction, Le(0.5)] = 0.0
    baseline: Annotated[str | None, Field(coerce_numbers_to_str=True)] = None
    margin: NonNegative | None = None

    @model_validator(mode="after")
    def _evaluates_if_needed(self) -> Self:
        if not self.episodes and (self.video or self.stop_at_return is not None):
            raise ValueError("eval.video and eval.stop_at_return need eval.episodes above 0")
        if self.margin is not None and self.baseline is None:
            raise ValueError("eval.margin needs eval.baseline, the policy that it is a margin from")
        return self


class Checkpoint(Section):
    every_steps: Natural
    replay: bool
    keep: Natural = 0


class Log(Section):
    every_steps: Natural
    csv: bool = False
    info: list[str] = []
    group: Annotated[str | None, Field(coerce_numbers_to_str=True)] = None


class DatasetFormat(Section):
    columns: dict[str, str | list[str]] = {}
    decimal: Literal["auto", "point", "comma"] = "auto"
    encoding: str = "auto"
    episodes: Literal["auto", "single", "terminated", "truncated"] = "auto"


class Config(Section):
    total_steps: Count
    seed: Natural
    gamma: Fraction | Literal["auto"]
    auto_gamma: AutoGamma = AutoGamma()
    tau: NonNegative | Literal["auto"]
    auto_tau: AutoTau
    env: Env
    constraints: dict[str, Any] = {}
    game: Game = Game()
    dataset: str | None
    dataset_format: DatasetFormat = DatasetFormat()
    init_from: str | None = None
    eval: Eval
    checkpoint: Checkpoint
    log: Log
    device: str
    threads: Count
    compile: bool | Literal["auto"]
    precision: Literal["fp32", "bf16", "auto"]
    debug: bool = False

    # Each is a _target_ and its arguments, which are checked against its own signature.
    target: dict[str, Any]
    prior: dict[str, Any]
    behavior: dict[str, Any]
    network: dict[str, Any]
    learner: dict[str, Any]
    choices: dict[str, str | None]  # the name of the option chosen in each group

    @property
    def limits(self) -> dict[str, float]:
        """The constraints by their names, in which dots lead into ``info``'s dictionaries."""
        return dict(_limits(self.constraints))

    @field_validator("constraints")
    @classmethod
    def _has_numbers(cls, given: dict[str, Any]) -> dict[str, Any]:
        list(_limits(given))
        return given


def _limits(given: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    for name, limit in given.items():
        if isinstance(limit, dict):
            yield from _limits(limit, f"{prefix}{name}.")
        elif type(limit) in (int, float) and math.isfinite(limit):
            yield f"{prefix}{name}", float(limit)
        elif limit is not None:
            raise ValueError(f"constraints.{prefix}{name}={limit} must be a number, the limit")
