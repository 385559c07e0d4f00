"""The presets that a run takes by itself, where its env plainly calls for one."""

import copy
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any

from softq_torch.agent.settings import split
from softq_torch.config.job import Job, compose_job
from softq_torch.config.keys import is_within, value_at
from softq_torch.config.schema import GROUPS, Config
from softq_torch.config.validation import as_typed
from softq_torch.envs.facts import EnvFacts
from softq_torch.plan.actions import choose_actions
from softq_torch.plan.goals import against_hindsight
from softq_torch.plan.reading import read_as, reading_of, reads_entities
from softq_torch.spaces.actions import ActionSpec

_REASONS = {
    "control": "the actions have several dimensions or stages",
    "self_play": "rivals hide something",
    "board_game": "rivals hide nothing",
    "things": "the observation has entities in no order",
    "goals": "the env has goals and compute_reward",
    "sparse": "the observation is a board",
}
# These say nothing of the spaces, so the automatic preset goes under them.
_ADDITIONS = "few_steps", "goals", "memory", "sparse"


def with_automatic_preset(
    config: Config, job: Job, found: EnvFacts, earlier: Mapping[str, Any] | None
) -> tuple[Config, str]:
    """Change only what the user left at its default, and say what."""
    named, keys = job.shipped_presets, job.given_keys
    if not set(_ADDITIONS).issuperset(named) or config.choices["learner"] != "replay":
        return config, ""
    actions = choose_actions(config, found.specs, earlier)
    wanted = [_preset_for(config, found, actions)]
    if not against_hindsight(config, found):
        wanted = [None if wanted[0] == "sparse" else wanted[0], "goals"]
    if not (names := [name for name in wanted if name and name not in named]):
        return config, ""
    # Listed actions keep the paper's rule. So does a log, which may lack the μ that those need.
    if not actions.index_shape or config.dataset:
        keys = {*keys, "target"}
    # Sharing out credit among dimensions takes older steps too. One amount gains nothing by them.
    if names == ["control"] and len(actions.sizes) == 1:
        keys = {*keys, "learner.recency"}
    given, values = config.model_dump(), config.model_dump()
    keys = {key for key in keys if value_at(given, key) not in (None, "auto")}
    default, preset = copy.deepcopy((_values_of(*named), _values_of(*names, *named)))
    for key in values.keys() - {"choices", *["network"] * bool(config.init_from)}:
        values[key] = _laid_over(values[key], default[key], preset[key], key, keys)
    swapped = [g for g in GROUPS if values[g]["_target_"] != getattr(config, g)["_target_"]]
    values["choices"] |= {key: preset["choices"][key] for key in swapped}
    values["choices"]["experiment"] = "+".join([*names, *job.presets])
    changes = [f"{group}={values['choices'][group]}" for group in swapped]
    changes += _changes(given, values, skipped={"choices", *swapped})
    reasons = ", and ".join(f"{name}, as {_REASONS[name]}" for name in names)
    choice = f"{reasons}: {' '.join(changes) or 'nothing is left to set'}"
    return Config.model_validate(values), choice


@cache
def _values_of(*presets: str) -> dict[str, Any]:
    overrides = [f"experiment=[{','.join(presets)}]"] if presets else []
    return compose_job(overrides).config().model_dump()


def _preset_for(config: Config, found: EnvFacts, actions: ActionSpec) -> str | None:
    if found.game and found.game.kind == "rivals" and not config.game.opponent:
        return "self_play" if found.game.hides_something else "board_game"
    if (
        reads_entities(config)
        and reading_of(config, (found.specs[0], actions)).groups()
        and not actions.index_shape
    ):
        return "things"
    observations = read_as(found.specs[0], split(config.network)[0].read_as, False)
    is_continuous = actions.table.dtype.kind == "f" and len(actions.sizes) > 1
    if is_continuous or actions.index_shape:
        return "control"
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
