"""From a config and the env's spaces to an agent whose blueprint stands on its own."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch

from softq_torch.agent.agent import Agent
from softq_torch.agent.building import FORM, build_agent
from softq_torch.config.schema import Config
from softq_torch.config.validation import as_typed
from softq_torch.envs.inspection import Specs
from softq_torch.errors import UserError
from softq_torch.launch.priors import UNIFORM, refunds_kl, storable_prior
from softq_torch.launch.reading import is_ours, read_as_before, reading_of
from softq_torch.launch.stored import stored_policy
from softq_torch.priors.checkpoint import CheckpointPrior
from softq_torch.replay.dataset import Dataset
from softq_torch.runs.appraisal import episodes_to_hold_out
from softq_torch.runs.randomness import derive_seed
from softq_torch.spaces.actions import MOST_ENTRIES, ActionSpec, StagedActions
from softq_torch.spaces.observations import ObservationSpec
from softq_torch.support.capacity import require_memory

Placement = Callable[[Agent], torch.device]

# The weights, their average, their gradient in three forms, Adam's moments and a target network.
_COPIES_OF_WEIGHTS = 8
_BYTES_OF_A_ROW = 4096  # of a table, in the default network's layers
_COPIES_OF_Q = 16  # on the way to the loss and back


def new_agent(
    config: Config, specs: Specs, place: Placement, dataset: Dataset | None = None
) -> Agent:
    """``dataset`` is a log that is all that the agent learns from."""
    is_listable = len(specs[1]) <= MOST_ENTRIES
    support = dataset.logged_actions(specs[1]) if dataset and is_listable else None
    prior, weights = storable_prior(config.prior, specs)
    network = config.network
    observations = reading_of(config, specs)
    blueprint: dict[str, Any] = {
        "observations": observations.to_dict(),
        "actions": specs[1].to_dict(),
        "network": network,
        "prior": prior,
        "support": support if support and len(support) < len(specs[1]) else None,
        **FORM,
    }
    if dataset:
        share = 0 if config.env.id else config.eval.held_out
        held_out = episodes_to_hold_out(
            dataset.episode_count, share, derive_seed(config.seed, "held out")
        )
        blueprint["log"] = {"fingerprint": dataset.fingerprint(), "held_out": held_out}
    if isinstance(specs[1], StagedActions):
        blueprint["refunds_kl"] = refunds_kl(config)
    start = stored_policy("init_from", config.init_from, specs) if config.init_from else None
    if start:
        blueprint["observations"] |= read_as_before(specs[0], start["blueprint"])
        blueprint |= {name: start["blueprint"][name] for name in FORM} | {"inherits_scales": True}
    _require_room_for_a_batch(config, observations, specs[1])
    agent = sized_agent(blueprint, place)
    if isinstance(agent.prior, CheckpointPrior):
        agent.prior.agent.load_state_dict(weights)
    if start:
        agent.inherit(start["weights"])
    return agent


def with_inherited_network(config: Config, keys: Collection[str]) -> Config:
    """Give a run the network of its ``init_from``. ``keys`` are those that the user set."""
    if config.init_from is None:
        return config
    network = stored_policy("init_from", config.init_from)["blueprint"]["network"]
    for key in keys:
        group, _, name = key.partition(".")
        name = name or "_target_"
        if group == "network" and config.network.get(name) != network.get(name):
            raise UserError(
                f"init_from={config.init_from} brings its own network, whose {name} is "
                f"{as_typed(network.get(name))}. Drop {key}, or use the policy as a prior: "
                "prior=checkpoint."
            )
    return config.model_copy(update={"network": network})


def sized_agent(blueprint: Mapping[str, Any], place: Placement) -> Agent:
    """Build an agent, unless its training cannot fit in memory."""
    # Only our own networks are known to be safe to build without storage. There, most operations
    # import PyTorch's compiler, which takes seconds, so the usual networks keep to the others.
    if is_ours(blueprint["network"]):
        with torch.device("meta"):
            outline = build_agent({**blueprint, "prior": UNIFORM})
        count = sum(parameter.numel() for parameter in outline.parameters())
        what = f"Training a network of {count:,} weights"
        device = place(outline)
        require_memory(4 * _COPIES_OF_WEIGHTS * count, what, "Lower network.hidden_sizes.", device)
        return build_agent(blueprint).to(device)
    agent = build_agent(blueprint)
    return agent.to(place(agent))


def _require_room_for_a_batch(
    config: Config, observations: ObservationSpec, actions: ActionSpec
) -> None:
    states = config.learner.get("batch_size", 1) * (config.learner.get("sequence_length", 0) + 1)
    entries = len(actions.sizes) * max(actions.sizes) if actions.index_shape else len(actions)
    if isinstance(actions, StagedActions):
        entries = math.prod(actions.stages.shape)
    what = f"An update of {states:,} states with {entries:,} Q-values each"
    require_memory(4 * _COPIES_OF_Q * states * entries, what, "Lower learner.batch_size.")
    if rows := sum(leaf.rows for leaf in observations.leaves if leaf.group):
        what = f"An update of {states:,} states with {rows:,} rows each"
        require_memory(_BYTES_OF_A_ROW * states * rows, what, "Lower learner.batch_size.")
