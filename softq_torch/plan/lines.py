"""A plan in words: each decision, where it came from, and the key that sets it."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from softq_torch.agent.settings import split
from softq_torch.config.schema import Config
from softq_torch.envs import masks
from softq_torch.envs.facts import EnvFacts
from softq_torch.replay.dataset import Episodes
from softq_torch.spaces.actions import ActionSpec, StagedActions
from softq_torch.spaces.leaves import describe
from softq_torch.spaces.observations import ObservationSpec

Source = Literal["declared", "read", "guessed"]  # by the user, from a space, or from what was seen

_TIME_LIMITS = {
    "bootstraps": "a time limit cuts an episode short, and the target bootstraps there",
    "ends": "a time limit ends the task",
    "auto": "a time limit ends the task, for as long as the observation counts the steps",
}


class Line(NamedTuple):
    topic: str
    value: str
    source: Source
    key: str

    def __str__(self) -> str:
        return f"{self.topic + ':':8} {self.value}  ({self.source})  [{self.key}]"


def lines_of(
    config: Config,
    spaces: Mapping[str, Any],
    env: EnvFacts | None,
    episodes: Episodes | None,
    preset: str,
    time_limit: str,
) -> Iterator[Line]:
    if preset:
        yield Line("Preset", preset, "guessed", "experiment=none, or any of these keys")
    else:
        named = config.choices["experiment"]
        yield Line("Preset", named or "none", _source(named), "experiment")
    spec = ObservationSpec.from_dict(spaces["observations"])
    has_spaces = bool(env or (episodes and episodes.specs))
    yield from _of_observations(config, spec, has_spaces)
    yield from _of_actions(config, spec, ActionSpec.from_dict(spaces["actions"]), has_spaces)
    yield _of_masks(config, spec, bool(env))
    if env:
        yield from _of_env(config, env, time_limit)
    if config.limits:
        value = ", ".join(f"{name} at most {limit:g}" for name, limit in config.limits.items())
        yield Line("Limits", f"on average, {value}", "declared", "constraints")
    if episodes and episodes.columns:
        source = _source(config.dataset_format.columns)
        yield Line("Columns", episodes.columns, source, "dataset_format")
    if spaces["support"]:
        value = f"only the {len(spaces['support']):,} actions or values that the log has are taken"
        yield Line("Support", value, "guessed", "dataset")
    if episodes and (held_out := spaces.get("log", {}).get("held_out")):
        value = f"{len(held_out):,} of {len(episodes.lengths):,} episodes are set aside"
        yield Line("Log", value, "declared", "eval.held_out")


def _source(is_declared: Any, is_read: Any = False) -> Source:
    return "declared" if is_declared else "read" if is_read else "guessed"


def _of_observations(config: Config, spec: ObservationSpec, has_spaces: bool) -> Iterator[Line]:
    choice = split(config.network)[0].read_as
    parts: dict[tuple[Source, str], list[str]] = {}
    for leaf in spec.leaves:
        if leaf.holds:
            key = "max_edges" if leaf.holds == "edges" else "max_rows"
            origin = _source(getattr(config.env, key)), f"env.{key}"
        else:
            own = choice
            if isinstance(choice, dict):
                own = choice.get(leaf.name) or choice.get(leaf.name.removeprefix("obs."), "auto")
            is_flat = len(leaf.shape) <= 1 + (spec.frames > 1) and not leaf.group
            is_read = has_spaces and (is_flat or leaf.kind == "categorical")
            origin = _source(own != "auto", is_read), "network.read_as"
        parts.setdefault(origin, []).append(describe(leaf))
    return (Line("Reads", "; ".join(described), *origin) for origin, described in parts.items())


def _of_actions(
    config: Config, spec: ObservationSpec, actions: ActionSpec, has_spaces: bool
) -> Iterator[Line]:
    is_declared = config.env.action_bins or split(config.network)[0].actions != "auto"
    source = _source(is_declared, has_spaces)
    yield Line("Actions", _described(actions), source, "env.action_bins, network.actions")
    if spec.numbered:
        leaf = spec.groups()[spec.numbered]
        value = (
            f"the first {min(leaf.rows, len(actions)):,} choose among the entities of {leaf.name}"
        )
        value += ", where they are present" * bool(leaf.holds)
        source = _source(config.env.actions_pick_rows != "auto")
        yield Line("Actions", value, source, "env.actions_pick_rows")


def _of_masks(config: Config, spec: ObservationSpec, has_env: bool) -> Line:
    if not has_env:
        value = "masks from the log" if spec.mask_source else "no masks"
        return Line("Masks", value, "read", "dataset_format.columns")
    place = spec.mask_source and masks.describe((spec.mask_source, spec.mask_name))
    source = _source(config.env.action_mask != "auto", spec.mask_source == "observation")
    return Line("Masks", f"masks from {place}" if place else "no masks", source, "env.action_mask")


def _of_env(config: Config, env: EnvFacts, time_limit: str) -> Iterator[Line]:
    if env.widened:
        value = f"{', '.join(env.widened)} as float32, since its space's dtype cannot hold it"
        yield Line("Stores", value, "guessed", "env.wrappers")
    source = _source(config.env.time_limit != "auto")
    yield Line("Ends", _TIME_LIMITS[time_limit], source, "env.time_limit")
    if env.game:
        advice = "Play the greedy policy"
        if env.game.hides_something:
            advice = "Play the drawn policy, with greedy=False: a rival could read the greedy one"
        kind = "a team" if env.game.kind == "team" else env.game.kind
        value = f"{len(env.specs[0].agents)} agents, {kind}"
        yield Line("Game", value, _source(config.game.kind != "auto"), "game.kind")
        if config.game.opponent:
            value = f"one seat learns, and {config.game.opponent} has the others"
            yield Line("Game", value, "declared", "game.opponent")
        elif env.game.kind == "rivals":
            yield Line("Game", advice, "guessed", "experiment, eval.greedy")
    else:
        is_in_turn = not env.replays or env.shares_state or env.keeps_state
        value = "may depend on earlier ones" if is_in_turn else "depends on its seed alone"
        yield Line("Seeds", f"an episode {value}", "guessed", "env.vectorization, env.index_kwarg")
    for notice in env.notices[: len(env.notices) - env.shares_state]:
        yield Line("Scaling", notice.partition(". ")[0], "guessed", "env.normalizers")


def _described(actions: ActionSpec) -> str:
    sizes, is_float = actions.sizes, actions.table.dtype.kind == "f"
    is_cut = is_float or _skips_whole_numbers(actions)
    values = "evenly spaced values" if is_cut else "values"
    each = f"{min(sizes):,}" + f" to {max(sizes):,}" * (min(sizes) < max(sizes))
    dimensions = f"{len(sizes)} dimensions of " * (len(sizes) > 1)
    if isinstance(actions, StagedActions):
        count = actions.stages.shape[0]
        return f"{dimensions}{each} {values}, chosen in {count} stage{'s' * (count > 1)}"
    if len(sizes) == 1:
        return f"{each} {values}"
    head = "a row for each" if actions.index_shape else f"all {len(actions):,} combinations listed"
    return f"{dimensions}{each} {values}, {head}"


def _skips_whole_numbers(actions: ActionSpec) -> bool:
    if actions.table.dtype.kind == "U":
        return False
    first, second = (
        actions.values(np.full(actions.index_shape, int(n))) for n in (0, min(actions.sizes) > 1)
    )
    return bool((second.astype(float) - first > 1).any())
