"""Earlier policies that a run builds on, and whether their spaces are its own."""

from collections.abc import Collection, Mapping
from typing import Any

from softq_torch.config.schema import Config
from softq_torch.config.validation import as_typed
from softq_torch.errors import UserError
from softq_torch.priors.basic import CheckpointPrior
from softq_torch.runs.checkpoints import read_checkpoint
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import ObservationSpec, Specs
from softq_torch.support.components import locate

_OF_OUR_OWN = "AutoPrior", "UniformPrior", "TrailingPrior", "ClonedPrior"


def stored_policy(key: str, path: str) -> dict[str, Any]:
    try:
        checkpoint = read_checkpoint(path)
        return checkpoint["policy"] | {"config": checkpoint.get("config", {})}
    except UserError as error:
        raise UserError(f"{key}={path}: {error}") from None


def earlier_policies(config: Config) -> dict[str, dict[str, Any]]:
    """Return those of ``init_from`` and of ``prior.path``, under their keys."""
    paths = {"init_from": config.init_from} if config.init_from else {}
    if locate(config.prior["_target_"], "prior._target_") is CheckpointPrior:
        if config.prior["path"] is None:
            raise UserError("prior=checkpoint needs prior.path, a run's folder or a checkpoint.")
        paths["prior.path"] = config.prior["path"]
    policies = {key: stored_policy(key, path) | {"path": path} for key, path in paths.items()}
    if config.init_from and "parts" in policies["init_from"]["blueprint"]:
        raise UserError(
            f"init_from={config.init_from} is composed, and has no one network to start from. Use "
            f"prior=checkpoint prior.path={config.init_from}."
        )
    return policies


def with_inherited_network(
    config: Config, keys: Collection[str], network: dict[str, Any]
) -> Config:
    """Give a run the network of its ``init_from``. ``keys`` are those that the user set."""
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


def with_inherited_prior(config: Config, keys: Collection[str], start: dict[str, Any]) -> Config:
    """A policy rests on a prior that its user gave, so it keeps that unless another is named."""
    before = (
        start["config"].get("prior", {}).get("_target_", "").removeprefix("softq_torch.policies.")
    )
    is_named = (
        any(key.partition(".")[0] == "prior" for key in keys) or config.choices["prior"] != "auto"
    )
    if is_named or before in ("", *_OF_OUR_OWN):
        return config
    start["keeps_prior"] = True
    choices = config.choices | {"prior": start["config"]["choices"]["prior"]}
    return config.model_copy(update={"prior": start["config"]["prior"], "choices": choices})


def like_stored(actions: ActionSpec, blueprint: Mapping[str, Any]) -> ActionSpec:
    """Number the actions as that agent does, if they can be."""
    return actions.numbered_like(ActionSpec.from_dict(blueprint["actions"]))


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
