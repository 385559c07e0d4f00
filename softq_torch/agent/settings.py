"""Which of the ``network.`` keys are the agent's, and which the network's arguments."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any, Literal

from softq_torch.support.components import locate, parameter_names

Reading = Literal["auto", "vector", "image", "categories", "set"]


@dataclass(frozen=True)
class AgentSettings:
    """Those with a default came after the first release, and the default behaves as it did."""

    head: Literal["auto", "separate", "shared", "plain"]
    normalize_observations: bool
    scale_values: bool
    gate_inputs: bool = False
    memory: bool = False
    # In a blueprint, these two have already been applied to the spaces.
    actions: Literal["auto", "joint", "factored", "staged"] = "auto"
    read_as: Reading | dict[str, Reading] = "auto"


def claimed_by(network_class: Any) -> set[str]:
    """Return the settings that a user's class keeps as arguments, which it may have had first."""
    later = {field.name for field in fields(AgentSettings) if field.default is not MISSING}
    return later & parameter_names(network_class)


def split(network: Mapping[str, Any]) -> tuple[AgentSettings, dict[str, Any]]:
    """Return the agent's settings, and the network's ``_target_`` with its arguments."""
    claimed = claimed_by(locate(network["_target_"], "network._target_"))
    own = {field.name for field in fields(AgentSettings)} - claimed
    settings = AgentSettings(**{name: network[name] for name in own & network.keys()})
    return settings, {name: value for name, value in network.items() if name not in own}
