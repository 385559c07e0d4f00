"""From a blueprint to an agent with fresh weights.

A blueprint is the plain values that a checkpoint stores: ``observations``, ``actions``, ``network``
and ``prior``; ``support``, the only actions that may be taken, or None; ``state_value``, the
objective's, for staged actions; any ``limits`` on costs; and the keys of ``FORM``.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, cast

import torch
from torch import nn

from softq_torch.agent.composite import Composite
from softq_torch.agent.settings import split
from softq_torch.compat.old_agents import classes_of
from softq_torch.core.costs import Costs
from softq_torch.core.policy import Prior, SoftQ, factors_for
from softq_torch.core.scale import ValueScale
from softq_torch.core.value import Agent, Head, MaskReader
from softq_torch.errors import UserError
from softq_torch.networks.entities import EntityNetwork, width_in_order
from softq_torch.networks.inputs import Inputs, InputShape, Shape, shapes_of
from softq_torch.networks.linear import Lookup
from softq_torch.networks.memory import ENCODED_WIDTH, Memory
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import RECALLED, ObservationSpec
from softq_torch.support.components import construct, locate

# What a new agent's weights mean. A stored agent has the form that it was trained in.
FORM = dict.fromkeys(
    ["input_tails", "tails_from_best", "predicts_durations", "absorbs_before_tails"], True
)

_MOST_READ_MASK = 4096  # entries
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

    head, factors = (
        _head(settings.head, observations, blueprint),
        factors_for(actions, observations),
    )
    of_states = 1 + blueprint["predicts_durations"]
    network = factors.network(make_network, of_states * (head.name == "shared"))
    value_network = None
    if head.name == "separate":
        value_network = _value_network(spec, shape, observations, len(actions), of_states)
    # Codes have no scale to turn down, and tiles and users' networks may rely on theirs.
    has_amounts = any(leaf.kind == "vector" and not leaf.is_board for leaf in observations.leaves)
    width = _plain_width(spec, shape) or width_in_order(network)
    suits_gates = width >= _FEWEST_GATED and (has_amounts or settings.memory)
    is_gated = settings.gate_inputs and settings.normalize_observations and suits_gates

    agent_class, scale_class = classes_of(blueprint)
    offers = {"network": network, "make_network": make_network, "make_agent": build_q_function}
    offers |= {"num_actions": len(actions), "action_rows": factors}
    return agent_class(
        blueprint,
        inputs,
        memory,
        torch.ones(width) if is_gated else None,
        head,
        network,
        value_network,
        (scale_class if settings.scale_values else ValueScale)(factors, head.name),
        construct(blueprint["prior"], Prior, "prior", **offers),
        make_network,
        Costs(len(limits), make_network, factors) if (limits := blueprint.get("limits")) else None,
    )


def _head(name: Any, observations: ObservationSpec, blueprint: Mapping[str, Any]) -> Head:
    # A second set of convolutions, or of layers over entities, costs more than it brings.
    if name == "auto":
        name = "shared" if observations.has_image or observations.groups() else "separate"
    # A mean would count a list's missing rows, and differ along an action's stages.
    is_soft = name != "shared" or observations.groups()
    return Head(name, blueprint.get("state_value", "soft" if is_soft else "mean"))


def _network(
    spec: Mapping[str, Any],
    shape: InputShape,
    observations: ObservationSpec,
    num_outputs: int,
    per_row: bool = False,
) -> nn.Module:
    if observations.groups():
        assert isinstance(shape, Mapping)
        return EntityNetwork(shape, observations, num_outputs, spec.get("hidden_sizes"), per_row)
    offers = {"input_shape": shape, "observations": observations, "num_outputs": num_outputs}
    return construct(spec, nn.Module, "network", **offers)


def _value_network(
    spec: Mapping[str, Any],
    shape: InputShape,
    observations: ObservationSpec,
    actions: int,
    outputs: int,
) -> nn.Module:
    """V is the soft value of the legal actions, so it must know which those are."""
    width = _plain_width(spec, shape)
    if not (observations.reads_mask and width and actions <= _MOST_READ_MASK):
        return _network(spec, shape, observations, outputs)
    return MaskReader(_network(spec, (width + actions,), observations, outputs), actions)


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
