"""From a checked config to the objects of a run. Nothing here writes to the run's folder."""

import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from softq_torch.agent.agent import Agent
from softq_torch.agent.temperature import AutoTemperature, EvidenceTemperature
from softq_torch.behaviors.basic import Behavior, Boltzmann
from softq_torch.config.schema import Config
from softq_torch.envs.copies.making import settled
from softq_torch.envs.inspection import Inspection, Specs, inspect_env
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.errors import UserError
from softq_torch.launch.actions import choose_actions, like_stored
from softq_torch.launch.agents import new_agent, sized_agent
from softq_torch.launch.data import spaces_and_data
from softq_torch.launch.devices import choose_device, computing_on, keep_freed_memory, suits_a_gpu
from softq_torch.launch.envs import build_collector, build_evaluator, build_recipe
from softq_torch.launch.priors import refunds_kl
from softq_torch.launch.reading import readable
from softq_torch.launch.speed import choose_bfloat16, choose_mode
from softq_torch.launch.stored import require_same_spaces
from softq_torch.learners.base import Learner, Parts
from softq_torch.losses.diagnostics import Target, is_on_policy, needs_behavior
from softq_torch.programs.program import debugging
from softq_torch.replay.dataset import Dataset
from softq_torch.runs.appraisal import Appraiser
from softq_torch.runs.checkpoints import Checkpoints
from softq_torch.runs.exact_error import exact_error_monitors
from softq_torch.runs.folder import RunFolder
from softq_torch.runs.history import History
from softq_torch.runs.introduction import announce, introduce
from softq_torch.runs.matches import Matches, against_the_best
from softq_torch.runs.randomness import derive_seed
from softq_torch.runs.trainer import Callback, Schedule, Trainer
from softq_torch.runs.video import video_monitor
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import ObservationSpec
from softq_torch.support.components import construct, locate

log = logging.getLogger(__name__)


def open_recipe(
    config: Config, factory: Callable[..., gym.Env] | None, resources: ExitStack
) -> EnvRecipe | None:
    recipe = build_recipe(config, factory)
    needs_one = config.env.num_envs == 1 and not config.eval.episodes
    return recipe and settled(recipe, needs_one, resources)


def build_trainer(
    config: Config,
    recipe: EnvRecipe | None,
    found: Inspection | None,
    folder: RunFolder,
    resources: ExitStack,
    checkpoint: Mapping[str, Any] | None = None,
    callback: Callback | None = None,
) -> Trainer:
    """Build everything. ``resources`` closes the envs."""
    env_name = found.name if found else config.env.id
    parts = build_parts(config, recipe, resources, checkpoint, found.specs if found else None)
    appraiser = _set_aside(config, parts)
    learner = construct(config.learner, Learner, "learner", parts=parts)
    introduce(parts, recipe if parts.collector else None, bool(config.eval.episodes))
    if found and found.game:
        kind = "a team" if found.game.is_team else "rivals"
        announce(
            "Game",
            f"{len(found.specs[0].agents)} agents, {kind}. {found.game.advice}",
            "eval.greedy",
            "eval.opponent",
        )
    evaluator, monitors = None, []
    if recipe is None or found is None:
        if appraiser is None:
            log.info(
                "There is no env.id and no episode is set aside, so the policy is not evaluated."
            )
    elif config.eval.episodes:
        recipe.commons.close_spares()  # one is left if nothing is collected
        evaluator = build_evaluator(config, recipe, parts.agent, found)
        resources.callback(evaluator.close)
        if found.lists_dynamics:
            index = recipe.num_envs + evaluator.recipe.num_envs
            monitors = exact_error_monitors(
                recipe, parts.agent, parts.gamma, parts.refunds_kl, index
            )
        if isinstance(evaluator, Matches) and not evaluator.traits.is_team:
            monitors.append(against_the_best(evaluator, folder.best))
        if config.eval.video:
            monitors.append(video_monitor(evaluator))
    schedule = Schedule(
        config.total_steps,
        config.log.every_steps,
        config.eval.every_steps,
        config.checkpoint.every_steps,
        config.eval.stop_at_return,
        config.log.csv,
    )
    history = History(config.env.id, env_name, config.seed, str(parts.agent.device))
    kept = config.checkpoint
    checkpoints = Checkpoints(folder, config.model_dump(), kept.replay, kept.keep)
    watchers = evaluator, monitors, callback
    commons = recipe.commons if recipe else None
    return Trainer(
        schedule, checkpoints, history, learner, parts.collector, *watchers, commons, appraiser
    )


def build_parts(
    config: Config,
    recipe: EnvRecipe | None,
    resources: ExitStack,
    checkpoint: Mapping[str, Any] | None = None,
    of_env: Specs | None = None,
) -> Parts:
    """``of_env`` is what inspecting the env gave, if that has been done."""
    place = partial(_place, config, choose_device(config.device))
    keep_freed_memory()
    resources.enter_context(debugging(config.debug))
    learner_class = _learner_class(config)
    # A resumed run that collects has the data in its replay, if it has not long replaced it.
    read_data = checkpoint is None or not learner_class.collects

    def number(specs: Specs) -> ActionSpec:
        if checkpoint is None:
            return choose_actions(config, specs)
        return like_stored(specs[1], checkpoint["policy"]["blueprint"])

    of_env = of_env or (inspect_env(recipe).specs if recipe else None)
    if checkpoint and of_env:
        stored = ObservationSpec.from_dict(checkpoint["policy"]["blueprint"]["observations"])
        of_env = of_env[0].in_dtypes_of(stored).with_lists_of(stored), of_env[1]
    elif of_env:
        of_env = readable(config, of_env[0]), of_env[1]
    specs, dataset = spaces_and_data(config, of_env, read_data, number)
    if checkpoint is None:
        agent = new_agent(config, specs, place, None if learner_class.collects else dataset)
    else:
        require_same_spaces(checkpoint["policy"]["blueprint"], specs, "The checkpoint")
        agent = sized_agent(checkpoint["policy"]["blueprint"], place)
    resources.enter_context(computing_on(device := agent.device))

    temperature = None
    if config.tau == "auto":
        bounds = config.auto_tau.min, config.auto_tau.max
        temperature = AutoTemperature(config.auto_tau.target_kl, *bounds)
        if dataset and not learner_class.collects:
            temperature = EvidenceTemperature(int(dataset.steps["valid"].sum()), *bounds)
    else:
        agent.tau.fill_(config.tau)
    offers = {
        "seed": derive_seed(config.seed, "behavior"),
        "num_envs": (recipe or config.env).num_envs,
        "action_shape": agent.rows.shape[:-1],
    }
    behavior = construct(config.behavior, Behavior, "behavior", **offers)
    target = _target(config, behavior, dataset)
    collector = None
    if recipe and learner_class.collects:
        collector = build_collector(config, recipe, agent, behavior, resources)
    return Parts(
        agent=agent,
        collector=collector,
        behavior=behavior,
        target=target,
        temperature=temperature,
        gamma=config.gamma,
        total_steps=config.total_steps,
        seed=derive_seed(config.seed, "learner"),
        mode=choose_mode(config, agent),
        bfloat16=choose_bfloat16(config, device),
        dataset=dataset,
        refunds_kl=refunds_kl(config),
    )


def _set_aside(config: Config, parts: Parts) -> Appraiser | None:
    """The held-out steps stay in the data as fillers, which teach nothing."""
    held_out, data = parts.agent.blueprint.get("log", {}).get("held_out"), parts.dataset
    if not held_out or data is None or config.env.id:
        return None
    count = data.episode_count
    announce("Log", f"{len(held_out):,} of {count:,} episodes are set aside", "eval.held_out")
    appraiser = Appraiser(data, held_out, config.eval.greedy)
    data.steps["valid"] &= ~data.rows_of(np.isin(np.arange(count), held_out))
    return appraiser


def _place(config: Config, device: torch.device, agent: Agent) -> torch.device:
    states = config.learner.get("batch_size", 1) * config.learner.get("sequence_length", 1)
    if config.device == "auto" and device.type == "cuda" and not suits_a_gpu(agent, states):
        announce(
            "Device",
            "the CPU, which should run this small network faster than the GPU",
            "device=cuda",
        )
        return torch.device("cpu")
    return device


def _learner_class(config: Config) -> type[Learner]:
    learner_class = locate(config.learner["_target_"], "learner._target_")
    name = f"learner={config.choices['learner']}"
    if not (isinstance(learner_class, type) and issubclass(learner_class, Learner)):
        raise UserError(f"learner._target_={config.learner['_target_']} is not a learner.")
    if learner_class.collects and not config.env.id:
        raise UserError(f"{name} needs an env.id. To learn from data alone, use learner=offline.")
    if not learner_class.collects and config.dataset is None:
        raise UserError(f"{name} needs dataset=, a file of logged steps or a Minari data set.")
    if config.dataset is not None and not learner_class.reads_dataset:
        raise UserError(f"dataset={config.dataset}: {name} stores no data. Use replay or offline.")
    return learner_class


def _target(config: Config, behavior: Behavior, dataset: Dataset | None) -> Target:
    arguments = {name: value for name, value in config.target.items() if name != "_target_"}
    target = partial(locate(config.target["_target_"], "target._target_"), **arguments)
    name = f"target={config.choices['target']}"
    if dataset and "behavior_log_prob" not in dataset.steps and needs_behavior(target):
        raise UserError(
            f"{name} needs the behaviour's probabilities, which dataset={dataset.source} lacks. "
            "These work without them: one_step, tree_backup, soft_q_lambda."
        )
    is_off_policy = not (isinstance(behavior, Boltzmann) or arguments.get("correction"))
    if is_on_policy(target) and (dataset or is_off_policy):
        cause = "on logged data" if dataset else f"under behavior={config.choices['behavior']}"
        log.warning(
            f"{name} does not fully correct for the behaviour, so it is biased {cause}. "
            "It is exact only on data from behavior=boltzmann. soft_q_lambda and tree_backup are "
            "right under any behaviour."
        )
    return target
