"""The config of a resumed run: its own, with only the changes that leave it the same run."""

import copy
from collections.abc import Mapping
from typing import Any

import torch

from softq_torch.config.job import Job
from softq_torch.config.keys import value_at
from softq_torch.config.overrides import CHOICES
from softq_torch.config.schema import Config
from softq_torch.config.validation import as_typed, validate_section
from softq_torch.errors import UserError

CHANGEABLE = (
    "total_steps",
    "dataset",
    "device",
    "threads",
    "compile",
    "debug",
    "eval.every_steps",
    "eval.video",
    "eval.stop_at_return",
    "eval.baseline",
    "eval.margin",
    "checkpoint.keep",
    "checkpoint.every_steps",
    "checkpoint.replay",
    "log.every_steps",
    "log.csv",
    "log.info",
    "log.group",
)


def resumed_config(job: Job, checkpoint: Mapping[str, Any]) -> Config:
    stored = validate_section(Config, checkpoint["config"]).model_dump()  # with any newer keys
    values = copy.deepcopy(stored)
    kind, _, index = values["device"].partition(":")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        values["device"] = "auto"  # the run has moved to another machine
    for key in sorted(job.keys):
        path = f"choices.{key}" if key in CHOICES else key
        wanted, had = value_at(job.values, path), value_at(stored, path)
        if key in CHANGEABLE and (had or key != "dataset"):  # data can move, but not be added
            section, _, name = key.rpartition(".")
            (values[section] if section else values)[name] = wanted
        elif wanted != had and (key, wanted) != ("gamma", "auto"):  # the plan may have settled it
            raise UserError(
                f"{key}={as_typed(wanted)} contradicts the checkpoint, where it is "
                f"{as_typed(had)}. Drop it, or start a new run. "
                f"A resumed run can change: {', '.join(CHANGEABLE)}, and where the env's copies "
                "run and what is done when one fails."
            )
    config = validate_section(Config, values)  # not the options: a prior's source may be gone
    if config.total_steps < min(checkpoint["steps"], stored["total_steps"]):
        raise UserError(
            f"total_steps={config.total_steps} is behind the checkpoint, which is at step "
            f"{checkpoint['steps']}. Give the new total, not the steps to add."
        )
    return config
