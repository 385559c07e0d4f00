"""The plan of a run: what probes an env or opens a log, and decides how it is read."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from softq_torch.config.job import Job
from softq_torch.config.schema import Config
from softq_torch.datasets.sources import read_episodes, specs_of
from softq_torch.datasets.table import LogFormat
from softq_torch.envs.facts import EnvFacts
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.errors import UserError
from softq_torch.learners.base import Learner
from softq_torch.ope.estimators import FEWEST_EPISODES
from softq_torch.plan.actions import choose_actions, with_a_head_for_stages
from softq_torch.plan.doubts import doubts_about
from softq_torch.plan.goals import against_hindsight
from softq_torch.plan.horizons import with_a_horizon
from softq_torch.plan.inspection import inspect_env
from softq_torch.plan.limits import require_room_for_limits
from softq_torch.plan.lines import Line, lines_of
from softq_torch.plan.presets import with_automatic_preset
from softq_torch.plan.reading import readable, reading_of
from softq_torch.plan.stored import (
    earlier_policies,
    like_stored,
    require_same_spaces,
    with_inherited_network,
    with_inherited_prior,
)
from softq_torch.replay.dataset import Dataset
from softq_torch.spaces.actions import MOST_ENTRIES, ActionSpec
from softq_torch.spaces.observations import ObservationSpec, Specs
from softq_torch.support.components import locate
from softq_torch.support.global_streams import derive_seed

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    config: Config  # with any automatic preset, and the network of init_from
    recipe: EnvRecipe | None
    env: EnvFacts | None
    dataset: Dataset | None
    specs: Specs  # as the env or the log gives them
    # How the agent reads them: its blueprint's observations, actions, support and log.
    spaces: Mapping[str, Any]
    earlier: Mapping[str, Mapping[str, Any]]  # stored policies, by the keys that name them
    time_limit: Literal["bootstraps", "ends", "auto"]  # auto ends it while a clock shows it
    lines: Sequence[Line]
    input_names: Sequence[str] = ()  # as the env declares them, or the log's columns


def make_plan(
    job: Job,
    config: Config,
    recipe: EnvRecipe | None,
    checkpoint: Mapping[str, Any] | None = None,
) -> Plan:
    """A resumed run keeps what its first plan decided."""
    collects = learner_class(config).collects
    earlier = {} if checkpoint else earlier_policies(config)
    start, basis = earlier.get("init_from"), next(iter(earlier.values()), None)
    if start:
        config = with_inherited_network(config, job.keys, start["blueprint"]["network"])
        config = with_inherited_prior(config, job.given_keys, start)
    env, preset = inspect_env(recipe) if recipe else None, ""
    if env and recipe:
        recipe = replace(recipe, is_of_tuples=env.is_of_tuples)
    if not (env and env.game) and (config.game.kind != "auto" or config.game.opponent):
        raise UserError("game.kind and game.opponent are for a game of several agents. Drop them.")
    if (
        config.game.opponent
        and config.eval.opponent == "random"
        and not (checkpoint or "eval.opponent" in job.keys)
    ):
        chosen = config.eval.model_copy(update={"opponent": config.game.opponent})
        config = config.model_copy(update={"eval": chosen})
    if env and not checkpoint:
        config, preset = with_automatic_preset(config, job, env, basis)
    if env and config.learner.get("hindsight") and (lack := against_hindsight(config, env)):
        raise UserError(f"Hindsight replay needs {lack}. Or set learner.hindsight=0.")
    stored = checkpoint["policy"] if checkpoint else start
    specs = env and (_readable(config, env.specs[0], stored, bool(checkpoint)), env.specs[1])

    episodes = dataset = None
    # A resumed run that collects has the data in its replay, if it has not long replaced it.
    if config.dataset is not None and not (checkpoint and collects):
        log_format = LogFormat(**config.dataset_format.model_dump(), costs=list(config.limits))
        if basis and not specs:  # or its columns and its words would be numbered otherwise
            specs = _specs_of(basis["blueprint"])
        elif checkpoint and not specs and (config.init_from or config.prior.get("path")):
            specs = _specs_of(checkpoint["policy"]["blueprint"])
        episodes = read_episodes(config.dataset, config.env.action_bins, log_format, specs)
        specs = specs or specs_of(episodes)
    assert specs is not None
    if config.limits:
        require_room_for_limits(config, recipe, env, episodes)
    if checkpoint:
        spaces = checkpoint["policy"]["blueprint"]
        specs = specs[0], like_stored(specs[1], spaces)
    else:
        config = config if start else with_a_head_for_stages(config, job.keys, specs[1])
        specs = specs[0], choose_actions(config, specs, basis)
    if episodes:
        dataset = Dataset.from_episodes(episodes, *specs)
        if config.env.clip_rewards:
            dataset.steps["rewards"].clip(-1, 1, out=dataset.steps["rewards"])
    if checkpoint:
        require_same_spaces(spaces, specs, "The checkpoint")
    else:
        for key, policy in earlier.items():
            require_same_spaces(policy["blueprint"], specs, f"{key}={policy['path']}")
        spaces = _spaces(config, specs, start, dataset, collects)
    reading = ObservationSpec.from_dict(spaces["observations"])
    if dataset:
        dataset.require_readable(reading)

    if env and recipe:
        for doubt in doubts_about(config, env, reading):
            recipe.shared.notify(doubt)
    time_limit = config.env.time_limit
    is_in_step = env and collects and not (env.game or config.env.asynchronous)
    if not (env and is_in_step) or (time_limit == "auto" and not env.may_have_clock):
        time_limit = "bootstraps"
    horizon: list[Line] = []
    if not checkpoint:
        config, *horizon = with_a_horizon(config, recipe, env, reading, earlier, job)
    lines = checkpoint and [Line(**line) for line in checkpoint["training"]["plan"]]
    lines = lines or [*lines_of(config, spaces, env, episodes, preset, time_limit), *horizon]
    names = (env and env.observation_names) or (episodes.input_names if episodes else ())
    return Plan(config, recipe, env, dataset, specs, spaces, earlier, time_limit, lines, names)


def learner_class(config: Config) -> type[Learner]:
    found = locate(config.learner["_target_"], "learner._target_")
    name = f"learner={config.choices['learner']}"
    if not (isinstance(found, type) and issubclass(found, Learner)):
        raise UserError(f"learner._target_={config.learner['_target_']} is not a learner.")
    if found.collects and not config.env.id:
        raise UserError(f"{name} needs an env.id. To learn from data alone, use learner=offline.")
    if not found.collects and config.dataset is None:
        raise UserError(f"{name} needs dataset=, a file of logged steps or a Minari data set.")
    if config.dataset is not None and not found.reads_dataset:
        raise UserError(f"dataset={config.dataset}: {name} stores no data. Use replay or offline.")
    return found


def _readable(
    config: Config, spec: ObservationSpec, stored: Mapping[str, Any] | None, resumes: bool
) -> ObservationSpec:
    if not stored:
        return readable(config, spec)
    before = ObservationSpec.from_dict(stored["blueprint"]["observations"])
    return (spec.in_dtypes_of(before) if resumes else spec).with_lists_of(before, not resumes)


def _spaces(
    config: Config,
    specs: Specs,
    start: Mapping[str, Any] | None,
    data: Dataset | None,
    collects: bool,
) -> dict[str, Any]:
    spec = reading_of(config, specs)
    if data and data.missing_readings():
        count = sum(own.sum() for own in data.missing_readings(of_steps_only=True).values())
        spec = data.with_its_gaps(spec)
        log.info(f"The log lacks {count:,} readings. The policy learns what a missing one means.")
    observations = spec.to_dict()
    if start:
        before = start["blueprint"]["observations"]
        pairs = zip(before["leaves"], specs[0].leaves, strict=True)
        leaves = [{**stored, "dtype": leaf.dtype, "shape": leaf.shape} for stored, leaf in pairs]
        observations |= {"leaves": leaves, "numbered": before.get("numbered")}
        observations["reads_mask"] = before.get("reads_mask", False)
    spaces = {"observations": observations, "actions": specs[1].to_dict(), "support": None}
    if not data or collects:
        return spaces
    logged = data.logged_actions(specs[1]) if len(specs[1]) <= MOST_ENTRIES else []
    source = {"fingerprint": data.fingerprint(), "held_out": _held_out(config, data.episode_count)}
    return spaces | {"log": source, "support": logged if 0 < len(logged) < len(specs[1]) else None}


def _specs_of(blueprint: Mapping[str, Any]) -> Specs:
    observations = ObservationSpec.from_dict(blueprint["observations"])
    return observations, ActionSpec.from_dict(blueprint["actions"])


def _held_out(config: Config, count: int) -> list[int]:
    """Return none, unless there are enough both to choose a policy by and to report on."""
    if config.env.id or not config.eval.held_out or count < 5 * FEWEST_EPISODES:
        return []
    wanted = max(round(config.eval.held_out * count), FEWEST_EPISODES)
    rng = np.random.default_rng(derive_seed(config.seed, "held out"))
    return rng.permutation(count)[:wanted].tolist()
