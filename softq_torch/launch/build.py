"""From a checked config to the objects of a run. Nothing here writes to the run's folder."""

import logging
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from softq_torch.core.policy import SoftQ
from softq_torch.core.value import Agent
from softq_torch.datasets.table import LogFormat
from softq_torch.errors import UserError
from softq_torch.evaluation.comparison import Side
from softq_torch.evaluation.evaluator import Evaluator
from softq_torch.evaluation.gauges import LogGauge, PlayingGauge
from softq_torch.evaluation.log_comparison import compare_on_a_log
from softq_torch.evaluation.matches import Matches
from softq_torch.evaluation.off_policy import OffPolicyEvaluator
from softq_torch.evaluation.verdicts import Comparison
from softq_torch.launch.components import build_parts
from softq_torch.launch.contenders import logged_side, playing_side
from softq_torch.launch.envs import build_evaluator
from softq_torch.launch.players import Contender, contender
from softq_torch.launch.racing import build_race
from softq_torch.learners.base import Components, Learner
from softq_torch.plan.making import Plan
from softq_torch.policies import estimating
from softq_torch.policies.policy import Policy
from softq_torch.priors.basic import CheckpointPrior
from softq_torch.priors.rule import RulePrior
from softq_torch.programs.program import Mode
from softq_torch.runs.checkpoints import Checkpoints
from softq_torch.runs.dashboard import Monitor
from softq_torch.runs.folder import RunFolder
from softq_torch.runs.history import History
from softq_torch.runs.monitors import against_the_best, exact_error_monitors, video_monitor
from softq_torch.runs.scoring import Baseline, Scoring, ScoringByPlaying, ScoringOnALog
from softq_torch.runs.trainer import Callback, Schedule, Trainer
from softq_torch.spaces.ranges import InputRanges
from softq_torch.support.components import construct

log = logging.getLogger(__name__)


_MODES = {
    Mode.EAGER: "run as they are written",
    Mode.TAPED: "recorded once and replayed, which needs no compiler",
}


def build_trainer(
    plan: Plan,
    folder: RunFolder,
    resources: ExitStack,
    resumes: bool = False,
    callback: Callback | None = None,
) -> Trainer:
    """Build everything. ``resources`` closes the envs."""
    config, recipe, found = plan.config, plan.recipe, plan.env
    baseline = config.eval.baseline and contender(config.eval.baseline, "eval.baseline")
    parts = build_parts(plan, resources, resumes)
    ranges, kept = InputRanges(parts.agent.observations, plan.input_names), config.checkpoint
    checkpoints = Checkpoints(folder, config.model_dump(), kept.replay, kept.keep, ranges)
    if config.limits and not recipe:  # before any episodes become fillers
        assert plan.dataset is not None
        parts = replace(parts, gauge=LogGauge(plan.dataset, _held_out(plan), config.eval.greedy))
    scoring = _scoring(plan, parts, checkpoints, baseline or None, resources)
    if config.limits and scoring.evaluator:
        gauge = PlayingGauge(scoring.evaluator, config.seed, config.total_steps)
        parts = replace(parts, gauge=gauge)
    if data := plan.dataset:
        ranges.add_rows(data.observations, data.steps["valid"])
    if parts.collector:
        parts.collector.ranges = ranges
    learner: Learner
    if config.gamma == "auto" and scoring.evaluator:
        learner = build_race(plan, parts, scoring.evaluator)
    else:
        learner = construct(config.learner, Learner, "learner", parts=parts)
    _introduce(parts)
    schedule = Schedule(
        config.total_steps,
        config.log.every_steps,
        config.eval.every_steps,
        config.checkpoint.every_steps,
        config.eval.stop_at_return,
        config.log.csv,
    )
    name, lines = found.name if found else None, [line._asdict() for line in plan.lines]
    history = History(config.env.id, name, config.seed, str(parts.agent.device), lines)
    monitors = _monitors(plan, parts, scoring.evaluator, folder) if scoring.evaluator else []
    shared = recipe.shared if recipe else None
    return Trainer(
        schedule,
        checkpoints,
        history,
        learner,
        parts.collector,
        scoring,
        monitors,
        callback,
        shared,
    )


def _scoring(
    plan: Plan,
    parts: Components,
    checkpoints: Checkpoints,
    baseline: Contender | None,
    resources: ExitStack,
) -> Scoring:
    config, recipe, chosen = plan.config, plan.recipe, plan.config.eval
    if recipe is None or plan.env is None:
        return _scoring_on_a_log(plan, parts.agent, checkpoints, baseline)
    if not chosen.episodes:
        if baseline:
            raise UserError("eval.baseline needs eval.episodes above 0. Drop one of them.")
        return Scoring(checkpoints)
    if recipe.only is not None and parts.collector:
        log.warning(
            "There is one env object, so it is stepped alone, and evaluation waits for its episode "
            "to end. It is quicker to give fit a function that makes a new env at each call."
        )
    recipe.shared.close_spares()  # one is left if nothing is collected
    recipe = replace(recipe, sums_info=bool(baseline))
    evaluator = build_evaluator(config, recipe, parts.agent, plan.env)
    resources.callback(evaluator.close)
    against = None
    if baseline:
        ours = Side(evaluator, parts.agent)
        side = playing_side(baseline, "baseline", config, recipe, resources, ours)
        episodes = None if chosen.episodes == "auto" else max(chosen.episodes, 2)
        against = Baseline(side, episodes, chosen.margin)
    settings = config.seed, chosen.every_steps, chosen.stop_at_return
    scoring = ScoringByPlaying(
        checkpoints, evaluator, *settings, against, _chooses_tau(plan, parts)
    )
    scoring.try_the_baseline()
    return scoring


def _chooses_tau(plan: Plan, parts: Components) -> bool:
    """Limits are priced under one τ, and a game's score depends on the opponent."""
    starts_from_a_policy = isinstance(parts.agent.prior, RulePrior | CheckpointPrior)
    is_free = plan.config.tau == "auto" and not (plan.config.limits or (plan.env and plan.env.game))
    return starts_from_a_policy and is_free and parts.collector is not None


def _scoring_on_a_log(
    plan: Plan, agent: Agent, checkpoints: Checkpoints, baseline: Contender | None
) -> Scoring:
    """The held-out steps stay in the data as fillers, which teach nothing."""
    config, data, theirs, compare = plan.config, plan.dataset, None, None
    assert data is not None
    if baseline:
        source = data.source, LogFormat(**config.dataset_format.model_dump())
        theirs = logged_side(baseline, agent, *source)
        estimating.require_episodes(data, np.ones(data.episode_count, bool))
        first = theirs.log.data.episodes(np.arange(data.episode_count) == 0)
        estimating.choices_of(theirs.subject, theirs.log._replace(data=first), True)  # as a trial

        def compare(last: SoftQ, steps: int) -> Comparison:
            ours = logged_side(Policy(last, origin=checkpoints.origin(steps)), None, *source)
            return compare_on_a_log(ours, theirs, config.seed, config.eval.margin)

    if not (is_held_out := _held_out(plan)).any():
        log.info("There is no env.id and no episode is set aside, so the policy is not evaluated.")
        return Scoring(checkpoints, compare)
    evaluator = OffPolicyEvaluator(data, is_held_out, config.eval.greedy, theirs)
    data.steps["valid"] &= ~data.rows_of(is_held_out)
    return ScoringOnALog(checkpoints, compare, evaluator)


def _held_out(plan: Plan) -> np.ndarray:
    assert plan.dataset is not None
    numbers = plan.spaces.get("log", {}).get("held_out", [])
    return np.isin(np.arange(plan.dataset.episode_count), numbers)


def _monitors(
    plan: Plan, parts: Components, evaluator: Evaluator, folder: RunFolder
) -> list[Monitor]:
    assert plan.recipe is not None
    monitors = []
    if plan.env and plan.env.lists_dynamics:
        index = plan.recipe.num_envs + evaluator.recipe.num_envs
        monitors = exact_error_monitors(plan.recipe, parts.agent, parts.objective, index)
    if isinstance(evaluator, Matches) and evaluator.is_by_seat:
        monitors.append(against_the_best(evaluator, folder.best))
    if plan.config.eval.video:
        monitors.append(video_monitor(evaluator))
    return monitors


def _introduce(parts: Components) -> None:
    agent = parts.agent
    count = sum(p.numel() for p in agent.parameters() if p.requires_grad)
    network = f"{count:,} weights{' and a memory' * bool(agent.memory)}, on {agent.device}"
    gates = "gates on the inputs" if agent.gates is not None else "no gates"
    tau = "follows the rewards" if parts.temperature.relative else f"is {agent.tau.item():g}"
    kl = "charged" if parts.objective.state_value == "soft" else "not charged"
    precision = "bfloat16" if parts.bfloat16 else "float32"
    updates = f"{_MODES.get(parts.mode, 'compiled')}, in {precision}"
    log.info(f"Network: {network}  [network.hidden_sizes, device]")
    log.info(f"Head:    {agent.head.name}, with {gates}  [network.head, network.gate_inputs]")
    log.info(f"Policy:  tau {tau}, and the KL is {kl}  [tau, prior]")
    log.info(f"Updates: {updates}  [compile, debug, precision]")
