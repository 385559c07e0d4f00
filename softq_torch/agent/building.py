"""From a blueprint to an agent with fresh weights.

A blueprint is the plain values that a checkpoint stores: ``observations``, ``actions``, ``network``
and ``prior``; ``support``, the only actions that may be taken, or None; ``refunds_kl``, for staged
actions; and the keys of ``FORM``.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, cast

import torch
from torch import nn

from softq_torch.agent.agent import Agent
from softq_torch.agent.base import SoftQ, rows_for
from softq_torch.agent.composite import Composite
from softq_torch.agent.heads import SoftHead, choose_head
from softq_torch.agent.memory import ENCODED_WIDTH, Memory
from softq_torch.agent.output_map import OutputMap
from softq_torch.agent.settings import split
from softq_torch.errors import UserError
from softq_torch.networks.inputs import Inputs, InputShape, Shape, shapes_of
from softq_torch.networks.lookup import Lookup
from softq_torch.networks.things import ThingsNetwork
from softq_torch.priors.basic import Prior
from softq_torch.spaces.actions import ActionSpec, StagedActions
from softq_torch.spaces.observations import RECALLED, ObservationSpec
from softq_torch.support.components import construct, locate

# What a new agent's weights mean. A stored agent has the form that it was trained in.
FORM = dict.fromkeys(
    ["input_tails", "tails_from_best", "predicts_durations", "absorbs_before_tails"], True
)

_FEWEST_GATED = 16  # fewer inputs tell too few states apart to learn them by heart
_PLAIN_NETWORKS = "softq_torch.networks.MLP", "softq_torch.networks.ConvNet"
_AFTER_AN_ENCODER = {"_target_": "softq_torch.networks.MLP", "hidden_sizes": [64, 64, 64]}


def build_q_function(blueprint: Mapping[str, Any]) -> SoftQ:
    """Build an agent, or a composition of several."""
    if "parts" in blueprint:
        return Composite(blueprint, [build_q_function(part) for part in blueprint["parts"]])
    return build_agent(blueprint)


def build_agent(blueprint: Mapping[str, Any]) -> Agent:
    observations = ObservationSpec.from_dict(blueprint["observations"])
    actions = ActionSpec.from_dict(blueprint["actions"])
    settings, spec = split(blueprint["network"])
    inputs = Inputs(observations, blueprint["input_tails"] and settings.normalize_observations)
    shape, memory = inputs.shape, None
    if settings.memory:
        memory = _memory(spec, shape, observations, actions)
        if observations.groups():  # each row is still read as it is now
            shape = {**cast(Mapping[str, Shape], shape), RECALLED: (memory.size,)}
        else:
            shape, spec = (memory.size,), _AFTER_AN_ENCODER if memory.encoder else spec
    make_network = partial(_network, spec, shape, observations)

    # Codes have no scale to turn down, and tiles and users' networks may rely on theirs.
    has_amounts = any(leaf.kind == "vector" and not leaf.is_board for leaf in observations.leaves)
    suits_gates = _plain_width(spec, shape) >= _FEWEST_GATED and (has_amounts or settings.memory)
    is_gated = settings.gate_inputs and settings.normalize_observations and suits_gates

    head = choose_head(settings.head, observations.has_image)
    if observations.groups() and head.has_values:  # a mean would count the missing rows
        head = SoftHead("shared" if settings.head == "auto" else head.name, refunds_kl=False)
    if isinstance(actions, StagedActions):
        head = SoftHead(head.name, blueprint["refunds_kl"])
    rows, of_states = (
        rows_for(actions, observations),
        head.has_values * (1 + blueprint["predicts_durations"]),
    )
    network = rows.network(make_network, 0 if head.has_value_network else of_states)
    value_network = make_network(of_states) if head.has_value_network else None
    offers = {"network": network, "make_network": make_network, "make_agent": build_q_function}
    offers |= {"num_actions": len(actions), "action_rows": rows}
    return Agent(
        blueprint,
        settings,
        inputs,
        memory,
        torch.ones(_plain_width(spec, shape)) if is_gated else None,
        head,
        network,
        value_network,
        OutputMap(has_tails=settings.scale_values),
        construct(blueprint["prior"], Prior, "prior", **offers),
        make_network,
    )


def _network(
    spec: Mapping[str, Any],
    shape: InputShape,
    observations: ObservationSpec,
    num_outputs: int,
    per_row: bool = False,
) -> nn.Module:
    if observations.groups():
        assert isinstance(shape, Mapping)
        return ThingsNetwork(shape, observations, num_outputs, spec.get("hidden_sizes"), per_row)
    offers = {"input_shape": shape, "observations": observations, "num_outputs": num_outputs}
    return construct(spec, nn.Module, "network", **offers)


def _plain_width(spec: Mapping[str, Any], shape: InputShape) -> int:
    """Return the number of features if they are one vector for one of our MLPs, and else 0."""
    first, *others = shapes_of(shape)
    return first[0] if spec["_target_"] in _PLAIN_NETWORKS and not others and len(first) == 1 else 0


def _memory(
    spec: Mapping[str, Any], shape: InputShape, observations: ObservationSpec, actions: ActionSpec
) -> Memory:
    """The configured network comes after the memory if it can, and else before."""
    if issubclass(locate(spec["_target_"], "network._target_"), Lookup):
        raise UserError(
            "network.memory=true does not suit a table or tiles, which list the features of "
            "one observation. Use network=auto."
        )
    if 0 < (width := _plain_width(spec, shape)) <= ENCODED_WIDTH:
        return Memory(None, width, actions)
    return Memory(
        _network(spec, shape, observations, ENCODED_WIDTH),
        ENCODED_WIDTH,
        actions if not observations.numbered else None,
    )
