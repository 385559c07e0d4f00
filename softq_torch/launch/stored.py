"""Earlier policies that a run builds on, and whether their spaces are its own."""

from collections.abc import Mapping
from typing import Any

from softq_torch.envs.inspection import Specs
from softq_torch.errors import UserError
from softq_torch.runs.checkpoints import read_checkpoint
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import ObservationSpec


def stored_policy(key: str, path: str, specs: Specs | None = None) -> dict[str, Any]:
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
