"""Choosing between a head that lists all actions, and one with a row for each dimension."""

import math
from collections.abc import Mapping
from typing import Any

from softq_torch.agent.settings import split
from softq_torch.config.schema import Config
from softq_torch.envs.inspection import Specs
from softq_torch.errors import UserError
from softq_torch.runs.checkpoints import read_checkpoint
from softq_torch.spaces.actions import MAX_ACTIONS, ActionSpec

_MOST_JOINT_ACTIONS = 256
_PRIORS_FOR_EITHER = "AutoPrior", "UniformPrior", "TrailingPrior", "ClonedPrior"


def like_stored(actions: ActionSpec, blueprint: Mapping[str, Any]) -> ActionSpec:
    """Number the actions as that agent does, if they can be."""
    return actions.factored() if "sizes" in blueprint["actions"] else actions


def choose_actions(config: Config, specs: Specs) -> ActionSpec:
    """Apply ``network.actions`` for a new run."""
    actions, choice = specs[1], split(config.network)[0].actions
    count, obstacle = math.prod(actions.sizes), _needs_a_list(config)
    if actions.index_shape:
        if cause := "network.actions=joint" * (choice == "joint") or obstacle:
            raise UserError(
                f"{cause} needs a list of all actions, but there are {count:,} and the limit is "
                f"{MAX_ACTIONS:,}. Drop it, or reduce them with env.action_bins or a wrapper."
            )
        return actions
    if choice == "factored" and obstacle and len(actions.sizes) > 1:
        raise UserError(f"{obstacle} needs a list of all actions. Drop network.actions=factored.")
    if earlier := config.init_from or _prior_path(config):
        return like_stored(actions, _blueprint(earlier))
    # These may be written for all combinations, and were while there was no other head.
    may_be_joint = (
        specs[0].mask_source
        or config.prior["_target_"].removeprefix("softq_torch.policies.") not in _PRIORS_FOR_EITHER
        or not config.network["_target_"].startswith("softq_torch.networks.")
    )
    is_large = count > _MOST_JOINT_ACTIONS and not (obstacle or may_be_joint)
    return (
        actions.factored() if choice == "factored" or (choice == "auto" and is_large) else actions
    )


def _needs_a_list(config: Config) -> str | None:
    if not config.target["_target_"].startswith("softq_torch.losses."):
        return f"target._target_={config.target['_target_']}"
    if config.network["_target_"].endswith((".networks.Table", ".networks.TileCoding")):
        return f"network={config.choices['network']}"
    return None if "batch_size" in config.learner else f"learner={config.choices['learner']}"


def _prior_path(config: Config) -> str | None:
    return (
        config.prior.get("path") if config.prior["_target_"].endswith(".CheckpointPrior") else None
    )


def _blueprint(path: str) -> Mapping[str, Any]:
    try:
        return read_checkpoint(path)["policy"]["blueprint"]
    except UserError:  # making the agent reports it, with its key
        return {"actions": {}}
