"""How a new agent reads the observation, given the rest of its config."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from softq_torch.agent.settings import split
from softq_torch.config.schema import Config
from softq_torch.envs.inspection import Specs
from softq_torch.errors import UserError
from softq_torch.launch.stored import stored_policy
from softq_torch.networks.reading import read_as, with_backgrounds
from softq_torch.spaces.observations import ObservationSpec

log = logging.getLogger(__name__)


def reading_of(config: Config, specs: Specs) -> ObservationSpec:
    """Return the observation's parts as a new agent reads them."""
    network, (spec, actions) = config.network, specs
    # A user's network was written for these shapes, and one who names layers wants convolutions.
    keep_shapes = not is_ours(network) or bool(network.get("layers"))
    if network["_target_"].endswith(".TileCoding"):  # tiles lie over amounts
        keep_shapes |= any(leaf.is_board for leaf in spec.leaves)
    finds_sets = reads_things(config) and not keep_shapes
    spec = read_as(spec, split(network)[0].read_as, keep_shapes, actions, finds_sets)
    if spec.groups() and not reads_things(config):
        raise UserError("A set of things needs network=auto, and learner=replay or offline.")
    return with_backgrounds(spec) if is_ours(network) else spec


def reads_things(config: Config) -> bool:
    return (
        config.network["_target_"].endswith(".networks.ConvNet") and "batch_size" in config.learner
    )


def readable(config: Config, spec: ObservationSpec) -> ObservationSpec:
    """Leave out the lists beside other parts, if this run's network cannot read them."""
    others = tuple(leaf for leaf in spec.leaves if not leaf.holds)
    if config.init_from:
        stored = stored_policy("init_from", config.init_from)["blueprint"]["observations"]
        return spec.with_lists_of(ObservationSpec.from_dict(stored), any_length=True)
    if reads_things(config) or len(others) in (0, len(spec.leaves)):
        return spec
    log.warning(f"{', '.join(spec.groups())} is left out: only network=auto reads a list.")
    return replace(spec, leaves=others, numbered=None)


def is_ours(network: Mapping[str, Any]) -> bool:
    return network["_target_"].startswith("softq_torch.networks.")


def read_as_before(spec: ObservationSpec, blueprint: Mapping[str, Any]) -> dict[str, Any]:
    before = blueprint["observations"]
    pairs = zip(before["leaves"], spec.leaves, strict=True)
    leaves = [{**stored, "dtype": leaf.dtype, "shape": leaf.shape} for stored, leaf in pairs]
    return {"leaves": leaves, "numbered": before.get("numbered")}
