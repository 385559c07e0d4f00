"""From a plan to what a learner is given."""

import logging
from contextlib import ExitStack
from functools import partial

import torch

from softq_torch.behaviors.basic import Behavior, Boltzmann
from softq_torch.config.schema import Config
from softq_torch.core.policy import AutoPrior, AutoTemperature, EvidenceTemperature, Temperature
from softq_torch.core.update import Objective
from softq_torch.core.value import Agent
from softq_torch.errors import UserError
from softq_torch.launch.agents import new_agent, sized_agent
from softq_torch.launch.devices import (
    choose_bfloat16,
    choose_device,
    choose_mode,
    computing_on,
    keep_freed_memory,
    suits_a_gpu,
)
from softq_torch.launch.envs import build_collector
from softq_torch.learners.base import Components
from softq_torch.losses.diagnostics import Target, is_on_policy, needs_behavior
from softq_torch.plan.horizons import first_gamma
from softq_torch.plan.making import Plan, learner_class
from softq_torch.programs.program import debugging
from softq_torch.replay.dataset import Dataset
from softq_torch.support.components import construct, locate
from softq_torch.support.global_streams import derive_seed

log = logging.getLogger(__name__)


def build_parts(plan: Plan, resources: ExitStack, resumes: bool = False) -> Components:
    config, recipe, dataset = plan.config, plan.recipe, plan.dataset
    place = partial(_place, config, choose_device(config.device))
    keep_freed_memory()
    resources.enter_context(debugging(config.debug))
    objective, collects = _objective(plan), learner_class(config).collects
    agent = sized_agent(plan.spaces, place) if resumes else new_agent(plan, objective, place)
    agent.blueprint = {**agent.blueprint, "gamma": objective.gamma}  # the one that its Q is in
    resources.enter_context(computing_on(device := agent.device, derive_seed(config.seed, "gpu")))

    temperature = Temperature()
    if config.tau == "auto":
        bounds = config.auto_tau.min, config.auto_tau.max
        temperature = AutoTemperature(config.auto_tau.target_kl, *bounds)
        if dataset and not collects:
            temperature = EvidenceTemperature(int(dataset.steps["valid"].sum()), *bounds)
    else:
        agent.tau.fill_(config.tau)
    offers = {
        "seed": derive_seed(config.seed, "behavior"),
        "num_envs": (recipe or config.env).num_envs,
        "action_shape": agent.factors.shape[:-1],
    }
    behavior = construct(config.behavior, Behavior, "behavior", **offers)
    _check_target(config, objective.target, behavior, dataset)
    collector = None
    if recipe and collects:
        collector = build_collector(config, recipe, plan.time_limit, agent, behavior, resources)
    return Components(
        agent=agent,
        collector=collector,
        behavior=behavior,
        objective=objective,
        temperature=temperature,
        total_steps=config.total_steps,
        seed=derive_seed(config.seed, "learner"),
        mode=choose_mode(config, agent),
        bfloat16=choose_bfloat16(config, device),
        dataset=dataset,
    )


def _place(config: Config, device: torch.device, agent: Agent) -> torch.device:
    states = config.learner.get("batch_size", 1) * config.learner.get("sequence_length", 1)
    if config.device == "auto" and device.type == "cuda" and not suits_a_gpu(agent, states):
        log.info("Device:  the CPU, which should run this small network faster  [device=cuda]")
        return torch.device("cpu")
    return device


def _objective(plan: Plan) -> Objective:
    config = plan.config
    arguments = {name: value for name, value in config.target.items() if name != "_target_"}
    target = partial(locate(config.target["_target_"], "target._target_"), **arguments)
    is_auto = config.tau == "auto" and locate(config.prior["_target_"], "prior") is AutoPrior
    return Objective(
        target, first_gamma(config, plan.earlier), is_auto and not config.auto_tau.charge_kl
    )


def _check_target(
    config: Config, target: Target, behavior: Behavior, dataset: Dataset | None
) -> None:
    name = f"target={config.choices['target']}"
    if dataset and "behavior_log_prob" not in dataset.steps and needs_behavior(target):
        raise UserError(
            f"{name} needs the behaviour's probabilities, which dataset={dataset.source} lacks. "
            "These work without them: one_step, tree_backup, soft_q_lambda."
        )
    if is_on_policy(target) and (dataset or not isinstance(behavior, Boltzmann)):
        cause = "on logged data" if dataset else f"under behavior={config.choices['behavior']}"
        log.warning(
            f"{name} does not fully correct for the behaviour, so it is biased {cause}. "
            "It is exact only on data from behavior=boltzmann. soft_q_lambda and tree_backup are "
            "right under any behaviour."
        )
