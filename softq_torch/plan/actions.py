"""Choosing between a head that lists all actions, and one that chooses them in stages."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from softq_torch.agent.settings import split
from softq_torch.config.schema import Config
from softq_torch.errors import UserError
from softq_torch.plan.reading import is_ours
from softq_torch.plan.stored import like_stored
from softq_torch.spaces.actions import MAX_ACTIONS, ActionSpec, StagedActions
from softq_torch.spaces.observations import Specs

_MOST_JOINT_ACTIONS = 256
_PRIORS_FOR_ANY = "AutoPrior", "UniformPrior", "TrailingPrior", "ClonedPrior"
_BEHAVIORS_FOR_STAGES = "Persistent", "Boltzmann", "EpsilonGreedy", "Uniform"
# They need the whole policy's KL, and a pass along one action gives only its own stages'. That is
# right on average under the policy, which is all that the two on-policy targets claim.
TARGETS_OF_THE_KL = "n_step_is", "vtrace"


def with_a_head_for_stages(config: Config, typed: Collection[str], actions: ActionSpec) -> Config:
    """A preset's plain head gives way where the actions must be staged, since stages share a V."""
    network = config.network
    if network["head"] != "plain" or "network.head" in typed or _needs_a_list(config):
        return config
    if _needs_stages(config, actions, split(network)[0].actions):
        network = network | {"head": "auto"}
    return config.model_copy(update={"network": network})


def choose_actions(config: Config, specs: Specs, earlier: Mapping[str, Any] | None) -> ActionSpec:
    """Apply ``network.actions`` for a new run, which may build on an ``earlier`` policy."""
    actions, choice = specs[1], split(config.network)[0].actions
    if cause := _needs_stages(config, actions, choice):
        staged = actions if isinstance(actions, StagedActions) else actions.staged
        if obstacle := _rules_out_stages(config, choice):
            raise UserError(f"{cause} needs a staged head, which cannot have {obstacle}. Drop one.")
        if staged is None:
            raise UserError(f"{cause} is for a Box, or for actions of several dimensions. Drop it.")
        return staged
    if earlier and isinstance(stored := like_stored(actions, earlier["blueprint"]), StagedActions):
        if obstacle := _rules_out_stages(config, choice):
            raise UserError(
                f"{earlier['path']} has a staged head, which cannot have {obstacle}. Drop that."
            )
        return stored
    # These may be written for a list of combinations or for bins, as there was no other head.
    is_bound = (
        specs[0].mask_source
        or _own_name(config.prior) not in _PRIORS_FOR_ANY
        or not is_ours(config.network)
    )
    count, obstacle = math.prod(actions.sizes), _needs_a_list(config)
    if (staged := actions.staged) and not (earlier or _rules_out_stages(config, choice)):
        is_finer = any(staged.is_amount) and not config.env.action_bins
        keeps_entries = bool(actions.index_shape) and staged.sizes == actions.sizes
        if (is_finer or count > _MOST_JOINT_ACTIONS) and (keeps_entries or not is_bound):
            return staged
    if actions.index_shape:
        if cause := "network.actions=joint" * (choice == "joint") or obstacle:
            raise UserError(
                f"{cause} needs a list of all actions, but there are {count:,} and the limit is "
                f"{MAX_ACTIONS:,}. Drop it, or reduce them with env.action_bins or a wrapper."
            )
        return actions
    if choice == "factored" and obstacle and len(actions.sizes) > 1:
        raise UserError(f"{obstacle} needs a list of all actions. Drop network.actions=factored.")
    if earlier:
        return stored
    is_large = count > _MOST_JOINT_ACTIONS and not (obstacle or is_bound)
    return (
        actions.factored() if choice == "factored" or (choice == "auto" and is_large) else actions
    )


def _needs_stages(config: Config, actions: ActionSpec, choice: str) -> str | None:
    if isinstance(actions, StagedActions):
        return "A mask with an entry for each whole number"
    is_of_a_rule = _own_name(config.prior) == "RulePrior"
    if is_of_a_rule and actions.staged and not _rules_out_stages(config, choice, any_head=True):
        return "prior=rule"
    return "network.actions=staged" if choice == "staged" else None


def _rules_out_stages(config: Config, choice: str, any_head: bool = False) -> str | None:
    if choice in ("joint", "factored"):
        return f"network.actions={choice}"
    if split(config.network)[0].head == "plain" and not any_head:
        return "network.head=plain"
    if _own_name(config.behavior) not in _BEHAVIORS_FOR_STAGES:
        return f"behavior._target_={config.behavior['_target_']}"
    if (name := config.target["_target_"].rpartition(".")[2]) in TARGETS_OF_THE_KL:
        return f"target={name}"
    return _needs_a_list(config)


def _own_name(spec: Mapping[str, Any]) -> str:
    return spec["_target_"].removeprefix("softq_torch.policies.")


def _needs_a_list(config: Config) -> str | None:
    if not config.target["_target_"].startswith("softq_torch.losses."):
        return f"target._target_={config.target['_target_']}"
    if config.network["_target_"].endswith((".networks.Table", ".networks.TileCoding")):
        return f"network={config.choices['network']}"
    return None if "batch_size" in config.learner else f"learner={config.choices['learner']}"
