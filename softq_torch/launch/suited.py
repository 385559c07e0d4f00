"""The presets that a run takes by itself, where its env plainly calls for one."""

import logging
from collections.abc import Collection
from typing import Any

from softq_torch.agent.settings import split
from softq_torch.config.job import compose_job
from softq_torch.config.schema import GROUPS, Config
from softq_torch.envs.inspection import Inspection
from softq_torch.launch.actions import choose_actions
from softq_torch.networks.reading import read_as
from softq_torch.spaces.actions import ActionSpec

log = logging.getLogger(__name__)

_REASONS = {
    "control": "The actions have several dimensions",
    "sparse": "This is a board whose first random steps all paid the same",
}
_FEWEST_TELLING_STEPS = 5


def with_suited_preset(config: Config, keys: Collection[str], found: Inspection) -> Config:
    """Change only what the user left at its default. ``keys`` are those that they typed."""
    if config.choices.get("experiment") or config.choices["learner"] != "replay":
        return config
    actions = choose_actions(config, found.specs)
    if not (name := _suited(config, found, actions)):
        return config
    # Listed actions keep the paper's rule. So does a log, which may lack the μ that Retrace needs.
    if not actions.index_shape or config.dataset:
        keys = {*keys, "target"}
    default, preset = (compose_job(o).config().model_dump() for o in ([], [f"experiment={name}"]))
    values = config.model_dump()
    for key in values.keys() - {"choices", *["network"] * bool(config.init_from)}:
        values[key] = _laid_over(values[key], default[key], preset[key], key, keys)
    swapped = [g for g in GROUPS if values[g]["_target_"] != getattr(config, g)["_target_"]]
    values["choices"] |= {key: preset["choices"][key] for key in ("experiment", *swapped)}
    at_stake = (group for group in GROUPS if preset["choices"][group] != default["choices"][group])
    options = "".join(f", with {group}={values['choices'][group]}" for group in at_stake)
    log.info(
        f"{_REASONS[name]}, so it takes experiment={name}{options}. experiment=none overrules."
    )
    return Config.model_validate(values)


def _suited(config: Config, found: Inspection, actions: ActionSpec) -> str | None:
    observations = read_as(found.specs[0], split(config.network)[0].read_as, False)
    is_continuous = actions.table.dtype.kind == "f" and len(actions.sizes) > 1
    if (is_continuous or actions.index_shape) and not observations.has_image:
        return "control"
    is_flat = len(found.rewards) >= _FEWEST_TELLING_STEPS and len(set(found.rewards)) == 1
    return "sparse" if is_flat and any(leaf.is_board for leaf in observations.leaves) else None


def _laid_over(own: Any, default: Any, wanted: Any, key: str, typed: Collection[str]) -> Any:
    if wanted == default or key in typed or f"{key}._target_" in typed:
        return own
    if not isinstance(default, dict) or wanted.keys() != default.keys():
        is_untouched = own == default and not any(name.startswith(f"{key}.") for name in typed)
        return wanted if is_untouched else own
    if own.get("_target_") != default.get("_target_"):
        return own
    return {
        name: _laid_over(value, default.get(name), wanted.get(name), f"{key}.{name}", typed)
        for name, value in own.items()
    }
