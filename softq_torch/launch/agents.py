"""From a config and the env's spaces to an agent whose blueprint stands on its own."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from softq_torch.agent.building import FORM, build_agent
from softq_torch.config.schema import Config
from softq_torch.core.policy import AutoPrior, Prior, in_float32
from softq_torch.core.update import Objective
from softq_torch.core.value import Agent
from softq_torch.errors import UserError
from softq_torch.launch.imitation import imitation_of
from softq_torch.launch.players import contender
from softq_torch.plan.making import Plan
from softq_torch.plan.reading import is_ours
from softq_torch.policies.policy import store_agent
from softq_torch.policies.rules import Rule
from softq_torch.priors.rule import RulePrior
from softq_torch.priors.traced import trace
from softq_torch.spaces.actions import ActionSpec, StagedActions
from softq_torch.spaces.observations import ObservationSpec, Specs
from softq_torch.support.capacity import require_memory
from softq_torch.support.components import construct, locate

Placement = Callable[[Agent], torch.device]

# The weights, their average, their gradient in three forms, Adam's moments and a target network.
_COPIES_OF_WEIGHTS = 8
_BYTES_OF_A_ROW = 4096  # of a table, in the default network's layers
_COPIES_OF_Q = 16  # on the way to the loss and back
UNIFORM = {"_target_": "softq_torch.policies.UniformPrior"}


def new_agent(plan: Plan, objective: Objective, place: Placement) -> Agent:
    config, start, of_prior = plan.config, *map(plan.earlier.get, ["init_from", "prior.path"])
    if start and start.get("keeps_prior"):
        prior = start["blueprint"]["prior"]
    elif locate(config.prior["_target_"], "prior._target_") is RulePrior:
        prior, of_prior = _rule_prior(plan)
    else:
        prior = storable_prior(config.prior, plan.specs)
    if of_prior:
        prior = prior | {"blueprint": of_prior["blueprint"]}
    blueprint = {**plan.spaces, "network": config.network, "prior": prior, **FORM}
    if config.limits:
        blueprint["limits"] = config.limits
    if isinstance(plan.specs[1], StagedActions):
        blueprint["state_value"] = objective.state_value
    if start:
        blueprint |= {name: start["blueprint"][name] for name in FORM} | {"inherits_scales": True}
    observations = ObservationSpec.from_dict(blueprint["observations"])
    _require_room_for_a_batch(config, observations, plan.specs[1])
    agent = sized_agent(blueprint, place)
    if of_prior:
        agent.prior.get_submodule("agent").load_state_dict(of_prior["weights"])
    if start:
        has_same_costs = list(start["blueprint"].get("limits", ())) == list(agent.limits)
        agent.inherit(start["weights"], bool(start.get("keeps_prior")), has_same_costs)
    return agent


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


def storable_prior(spec: dict[str, Any], specs: Specs) -> dict[str, Any]:
    component = locate(spec["_target_"], "prior._target_")
    if component is AutoPrior:  # the two differ only in training
        return UNIFORM
    if isinstance(component, type) and issubclass(component, Prior):
        return spec
    if isinstance(component, type):
        function: Any = construct(spec, nn.Module, "prior", num_actions=len(specs[1])).eval()
    else:
        function = partial(component, **{k: v for k, v in spec.items() if k != "_target_"})
    name = f"prior._target_={spec['_target_']}"
    traced = _traced(function, specs[0], name, "log-probabilities or logits", len(specs[1]))
    return {"_target_": "softq_torch.policies.TracedPrior", **traced}


def _rule_prior(plan: Plan) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """Return it with the rule traced, or else beside the stored agent that imitates the rule."""
    spec, (observations, actions) = plan.config.prior, plan.specs
    if spec["function"] is None:
        raise UserError("prior=rule needs prior.function, such as prior.function=shop.rule.")
    name, function = (
        f"prior.function={spec['function']}",
        locate(spec["function"], "prior.function"),
    )
    refusal = None
    if isinstance(actions, StagedActions) and _takes_a_batch(function, observations):
        try:
            traced = _traced(function, observations, name, "amounts", actions.dimensions)
            return spec | {"traced": traced}, None
        except UserError as error:
            refusal = error
    rule = contender(spec["function"], "prior.function")
    if not isinstance(rule, Rule):
        raise UserError(f"{name} is a trained policy. Use prior=checkpoint prior.path=RUN_DIR.")
    try:
        return spec, store_agent(imitation_of(rule, plan))
    except Exception as error:
        if refusal is None:
            raise
        raise UserError(f"{refusal} Given one observation, it failed too: {error}") from None


def _takes_a_batch(function: Callable[[Any], Any], spec: ObservationSpec) -> bool:
    """Whether it gives a tensor with a row for each observation, whatever the others are."""
    arrays, rng = spec.example(7), np.random.default_rng(0)
    for leaf in spec.leaves:
        if leaf.kind == "vector" and not leaf.holds:
            arrays[leaf.name] *= rng.integers(1, 9, arrays[leaf.name].shape).astype(leaf.dtype)
    tensors = in_float32({leaf.name: torch.from_numpy(arrays[leaf.name]) for leaf in spec.leaves})
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            whole, part = (
                function(spec.nested([x[-rows:].clone() for x in tensors.values()]))
                for rows in (7, 2)
            )
            are_rows = len(whole) == 7 and len(part) == 2
            return are_rows and torch.allclose(whole[-2:], part, 1e-3, 1e-5, equal_nan=True)
    except Exception:  # then it is a function of one observation, whose errors show when it plays
        return False


class _OfArrays(nn.Module):
    """Hands a user's prior the observation in the env's own structure."""

    def __init__(self, function: Callable[[Any], Tensor], spec: ObservationSpec) -> None:
        super().__init__()
        self.function, self._spec = function, spec

    def forward(self, *arrays: Tensor) -> Tensor:
        return self.function(self._spec.nested(arrays))


def _traced(
    function: Callable[[Any], Tensor], spec: ObservationSpec, name: str, what: str, width: int
) -> dict[str, Any]:
    rows = 5
    example = spec.example(rows)
    tensors = in_float32({leaf.name: torch.from_numpy(example[leaf.name]) for leaf in spec.leaves})
    module = _OfArrays(function, spec)
    given = module(*tensors.values())  # an error in the user's code shows here, with its traceback
    shapes = [(rows, width), *[(rows,)] * (what == "amounts" and width == 1)]
    if not isinstance(given, Tensor) or given.shape not in shapes:
        got = list(given.shape) if isinstance(given, Tensor) else type(given).__name__
        raise UserError(
            f"{name} returned {got} for {rows} observations. It must return a tensor of "
            f"{what}, [N, {width}]."
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            return trace(module, tensors)
    except (RuntimeError, TypeError) as error:
        raise UserError(
            f"{name} cannot be recorded for the checkpoint: {str(error).splitlines()[0]}\n"
            "Write it with tensor operations on the whole batch: torch.where in place of if, and "
            "no loops over the batch, .item() or NumPy."
        ) from None
