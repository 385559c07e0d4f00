"""From a config and the env's spaces to an agent whose blueprint stands on its own."""

import logging
import math
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from softq_torch.agent.agent import Agent
from softq_torch.agent.building import FORM, build_agent
from softq_torch.agent.settings import split
from softq_torch.config.schema import Config
from softq_torch.config.validation import as_typed
from softq_torch.envs.inspection import Specs
from softq_torch.errors import UserError
from softq_torch.networks.reading import read_as, with_backgrounds
from softq_torch.priors.basic import AutoPrior, Prior, in_float32
from softq_torch.priors.checkpoint import CheckpointPrior
from softq_torch.priors.rule import RulePrior
from softq_torch.priors.traced import trace
from softq_torch.replay.dataset import Dataset
from softq_torch.runs.appraisal import episodes_to_hold_out
from softq_torch.runs.checkpoints import read_checkpoint
from softq_torch.runs.randomness import derive_seed
from softq_torch.spaces.actions import ActionSpec, StagedActions
from softq_torch.spaces.observations import ObservationSpec
from softq_torch.support.capacity import require_memory
from softq_torch.support.components import construct, locate

log = logging.getLogger(__name__)

Placement = Callable[[Agent], torch.device]

# The weights, their average, their gradient in three forms, Adam's moments and a target network.
_COPIES_OF_WEIGHTS = 8
_UNIFORM = {"_target_": "softq_torch.policies.UniformPrior"}
_BYTES_OF_A_ROW = 4096  # of a table, in the default network's layers
_COPIES_OF_Q = 16  # on the way to the loss and back


def new_agent(
    config: Config, specs: Specs, place: Placement, dataset: Dataset | None = None
) -> Agent:
    """``dataset`` is a log that is all that the agent learns from."""
    support = dataset.logged_actions(specs[1]) if dataset else None
    prior, weights = _prior(config.prior, specs)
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
    start = _stored_policy("init_from", config.init_from, specs) if config.init_from else None
    if start:
        blueprint["observations"] |= _read_as_before(specs[0], start["blueprint"])
        blueprint |= {name: start["blueprint"][name] for name in FORM} | {"inherits_scales": True}
    _require_room_for_a_batch(config, observations, specs[1])
    agent = sized_agent(blueprint, place)
    if isinstance(agent.prior, CheckpointPrior):
        agent.prior.agent.load_state_dict(weights)
    if start:
        agent.inherit(start["weights"])
    return agent


def reading_of(config: Config, specs: Specs) -> ObservationSpec:
    """Return the observation's parts as a new agent reads them."""
    network, (spec, actions) = config.network, specs
    # A user's network was written for these shapes, and one who names layers wants convolutions.
    keep_shapes = not _is_ours(network) or bool(network.get("layers"))
    if network["_target_"].endswith(".TileCoding"):  # tiles lie over amounts
        keep_shapes |= any(leaf.is_board for leaf in spec.leaves)
    finds_sets = reads_things(config) and not keep_shapes
    spec = read_as(spec, split(network)[0].read_as, keep_shapes, actions, finds_sets)
    if spec.groups() and not reads_things(config):
        raise UserError("A set of things needs network=auto, and learner=replay or offline.")
    return with_backgrounds(spec) if _is_ours(network) else spec


def reads_things(config: Config) -> bool:
    return (
        config.network["_target_"].endswith(".networks.ConvNet") and "batch_size" in config.learner
    )


def readable(config: Config, spec: ObservationSpec) -> ObservationSpec:
    """Leave out the lists beside other parts, if this run's network cannot read them."""
    others = tuple(leaf for leaf in spec.leaves if not leaf.holds)
    if config.init_from:
        stored = _stored_policy("init_from", config.init_from)["blueprint"]["observations"]
        return spec.with_lists_of(ObservationSpec.from_dict(stored), any_length=True)
    if reads_things(config) or len(others) in (0, len(spec.leaves)):
        return spec
    log.warning(f"{', '.join(spec.groups())} is left out: only network=auto reads a list.")
    return replace(spec, leaves=others, numbered=None)


def refunds_kl(config: Config) -> bool:
    return config.tau == "auto" and locate(config.prior["_target_"], "prior") is AutoPrior


def with_inherited_network(config: Config, keys: Collection[str]) -> Config:
    """Give a run the network of its ``init_from``. ``keys`` are those that the user set."""
    if config.init_from is None:
        return config
    network = _stored_policy("init_from", config.init_from)["blueprint"]["network"]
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
    # Only our own networks are known to be safe to build without storage.
    if _is_ours(blueprint["network"]):
        with torch.device("meta"):
            outline = build_agent({**blueprint, "prior": _UNIFORM})
        count = sum(parameter.numel() for parameter in outline.parameters())
        what = f"Training a network of {count:,} weights"
        device = place(outline)
        require_memory(4 * _COPIES_OF_WEIGHTS * count, what, "Lower network.hidden_sizes.", device)
        return build_agent(blueprint).to(device)
    agent = build_agent(blueprint)
    return agent.to(place(agent))


def require_same_spaces(
    blueprint: Mapping[str, Any], specs: Specs, owner: str, any_rows: bool = False
) -> None:
    """A list may always have other room. With ``any_rows``, a set may have other rows."""

    def summary(observations: ObservationSpec, actions: ActionSpec) -> str:
        arrays = (
            f"{leaf.name} {list(leaf.shape)}"
            + (f" up to {list(leaf.high)}" if leaf.kind == "categorical" else "")
            for leaf in observations.leaves
        )
        count = " × ".join(map(str, actions.sizes)) if actions.index_shape else len(actions)
        return f"{', '.join(arrays)} and {count} actions"

    stored = ObservationSpec.from_dict(blueprint["observations"])
    shapes = {leaf.name: leaf.shape for leaf in specs[0].leaves}
    rows = {
        leaf.name: shapes[leaf.name][leaf.row_axis]
        for leaf in stored.leaves
        if (leaf.holds or (leaf.group and any_rows))
        and len(shapes.get(leaf.name, ())) == len(leaf.shape)
    }
    stored, actions = stored.with_rows(rows, ActionSpec.from_dict(blueprint["actions"]))
    had = summary(stored, actions)
    if had != summary(*specs):
        raise UserError(
            f"{owner} is for {had}, but the env has {summary(*specs)}. They must match."
        )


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


def _is_ours(network: Mapping[str, Any]) -> bool:
    return network["_target_"].startswith("softq_torch.networks.")


def _stored_policy(key: str, path: str, specs: Specs | None = None) -> dict[str, Any]:
    try:
        policy = read_checkpoint(path)["policy"]
    except UserError as error:
        raise UserError(f"{key}={path}: {error}") from None
    if key == "init_from" and "parts" in policy["blueprint"]:
        raise UserError(
            f"init_from={path} is composed, and has no one network to start from. Use "
            f"prior=checkpoint prior.path={path}."
        )
    if specs:
        require_same_spaces(policy["blueprint"], specs, f"{key}={path}")
    return policy


def _read_as_before(spec: ObservationSpec, blueprint: Mapping[str, Any]) -> dict[str, Any]:
    before = blueprint["observations"]
    pairs = zip(before["leaves"], spec.leaves, strict=True)
    leaves = [{**stored, "dtype": leaf.dtype, "shape": leaf.shape} for stored, leaf in pairs]
    return {"leaves": leaves, "numbered": before.get("numbered")}


def _prior(spec: dict[str, Any], specs: Specs) -> tuple[dict[str, Any], dict[str, Tensor]]:
    component = locate(spec["_target_"], "prior._target_")
    if component is AutoPrior:  # the two differ only in training
        return _UNIFORM, {}
    if component is CheckpointPrior:
        if spec["path"] is None:
            raise UserError("prior=checkpoint needs prior.path, a run's folder or a checkpoint.")
        source = _stored_policy("prior.path", spec["path"], specs)
        return spec | {"blueprint": source["blueprint"]}, source["weights"]
    if component is RulePrior:
        if spec["function"] is None:
            raise UserError("prior=rule needs prior.function, such as prior.function=shop.rule.")
        rule, name = (
            locate(spec["function"], "prior.function"),
            f"prior.function={spec['function']}",
        )
        return spec | {"traced": _traced(rule, specs[0], name, "amounts", specs[1].dimensions)}, {}
    if isinstance(component, type) and issubclass(component, Prior):
        return spec, {}
    if isinstance(component, type):
        function: Any = construct(spec, nn.Module, "prior", num_actions=len(specs[1])).eval()
    else:
        function = partial(component, **{k: v for k, v in spec.items() if k != "_target_"})
    name = f"prior._target_={spec['_target_']}"
    traced = _traced(function, specs[0], name, "log-probabilities or logits", len(specs[1]))
    return {"_target_": "softq_torch.policies.TracedPrior", **traced}, {}


class _OfArrays(nn.Module):
    """Hands a user's prior the observation in the env's own structure."""

    def __init__(self, function: Callable[[Any], Tensor], spec: ObservationSpec) -> None:
        super().__init__()
        self.function, self._paths = function, [leaf.path for leaf in spec.leaves]

    def forward(self, *arrays: Tensor) -> Tensor:
        root: dict[Any, Any] = {}
        for path, array in zip(self._paths, arrays, strict=True):
            node, (*parents, last) = root, ("obs", *path)
            for key in parents:
                node = node.setdefault(key, {})
            node[last] = array
        return self.function(root["obs"])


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
