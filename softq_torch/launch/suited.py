"""The presets that a run takes by itself, where its env plainly calls for one."""

import copy
from collections.abc import Collection
from functools import cache
from typing import Any

from softq_torch.agent.settings import split
from softq_torch.config.job import compose_job
from softq_torch.config.keys import is_within
from softq_torch.config.schema import GROUPS, Config
from softq_torch.config.validation import as_typed
from softq_torch.envs.inspection import Inspection
from softq_torch.launch.actions import choose_actions
from softq_torch.launch.reading import reading_of, reads_things
from softq_torch.networks.reading import read_as
from softq_torch.runs.introduction import announce
from softq_torch.spaces.actions import ActionSpec

_REASONS = {
    "control": "the actions have several dimensions or stages",
    "many_dimensions": "the actions have three dimensions or more",
    "self_play": "rivals hide something",
    "board_game": "rivals hide nothing",
    "things": "the observation has things in no order",
    "sparse": "the observation is a board",
}
# These say nothing of the spaces, so the suited preset goes under them.
_ADDITIONS = "few_steps", "memory", "sparse"


def with_suited_preset(config: Config, keys: Collection[str], found: Inspection) -> Config:
    """Change only what the user left at its default. ``keys`` are those that they typed."""
    named = list(filter(None, str(config.choices.get("experiment") or "").split("+")))
    if not set(_ADDITIONS).issuperset(named) or config.choices["learner"] != "replay":
        return config
    actions = choose_actions(config, found.specs)
    if not (name := _suited(config, found, actions)) or name in named:
        return config
    # Listed actions keep the paper's rule. So does a log, which may lack the μ that those need.
    if not actions.index_shape or config.dataset:
        keys = {*keys, "target"}
    given, values = config.model_dump(), config.model_dump()
    keys = {key for key in keys if _value_at(given, key) not in (None, "auto")}
    default, preset = copy.deepcopy((_values_of(*named), _values_of(name, *named)))
    for key in values.keys() - {"choices", *["network"] * bool(config.init_from)}:
        values[key] = _laid_over(values[key], default[key], preset[key], key, keys)
    swapped = [g for g in GROUPS if values[g]["_target_"] != getattr(config, g)["_target_"]]
    values["choices"] |= {key: preset["choices"][key] for key in swapped}
    values["choices"]["experiment"] = "+".join([name, *named])
    changes = [f"{group}={values['choices'][group]}" for group in swapped]
    changes += _changes(given, values, skipped={"choices", *swapped})
    choice = f"{name}, as {_REASONS[name]}: {' '.join(changes) or 'nothing is left to set'}"
    announce("Preset", choice, "experiment=none", "any of these keys")
    return Config.model_validate(values)


@cache
def _values_of(*presets: str) -> dict[str, Any]:
    overrides = [f"experiment=[{','.join(presets)}]"] if presets else []
    return compose_job(overrides).config().model_dump()


def _value_at(values: Any, key: str) -> Any:
    for name in key.split("."):
        values = values.get(name, ...) if isinstance(values, dict) else ...
    return values


def _suited(config: Config, found: Inspection, actions: ActionSpec) -> str | None:
    if found.game and not found.game.is_team:
        return "self_play" if found.game.hides_something else "board_game"
    if (
        reads_things(config)
        and reading_of(config, (found.specs[0], actions)).groups()
        and not actions.index_shape
    ):
        return "things"
    observations = read_as(found.specs[0], split(config.network)[0].read_as, False)
    is_continuous = actions.table.dtype.kind == "f" and len(actions.sizes) > 1
    if (is_continuous or actions.index_shape) and not observations.has_image:
        return "many_dimensions" if actions.dimensions > 2 else "control"
    has_board = any(leaf.is_board for leaf in observations.leaves)
    return "sparse" if has_board and not found.game else None


def _laid_over(own: Any, default: Any, wanted: Any, key: str, typed: Collection[str]) -> Any:
    """Naming a group's default option keeps that option, and leaves its settings to the preset."""
    if wanted == default or f"{key}._target_" in typed:
        return own
    is_named = (
        key in typed and isinstance(own, dict) and own.get("_target_") != wanted.get("_target_")
    )
    if is_named or not isinstance(default, dict) or wanted.keys() != default.keys():
        is_untouched = own == default and not any(is_within(name, key) for name in typed)
        return wanted if is_untouched else own
    if own.get("_target_") != default.get("_target_"):
        return own
    return {
        name: _laid_over(value, default.get(name), wanted.get(name), f"{key}.{name}", typed)
        for name, value in own.items()
    }


def _changes(old: dict[str, Any], new: dict[str, Any], skipped: Collection[str] = ()) -> list[str]:
    changes: list[str] = []
    for key, value in new.items():
        if key not in skipped and value != old[key]:
            is_section = isinstance(value, dict)
            changes += (
                [f"{key}.{c}" for c in _changes(old[key], value)]
                if is_section
                else [f"{key}={as_typed(value)}"]
            )
    return changes
