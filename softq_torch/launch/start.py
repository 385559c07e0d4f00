"""Starting or resuming one run, and telling the user how it ended."""

import logging
import shlex
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from softq_torch.config.job import Job
from softq_torch.config.schema import Config
from softq_torch.envs.stop import stop_on_signals
from softq_torch.errors import UserError
from softq_torch.evaluation.costs import cost_lines
from softq_torch.evaluation.scores import described
from softq_torch.evaluation.verdicts import NOT_GOOD_ENOUGH
from softq_torch.launch.build import build_trainer
from softq_torch.launch.devices import using_threads
from softq_torch.launch.envs import open_recipe, with_changed_copies
from softq_torch.launch.resuming import resumed_config
from softq_torch.ope.estimators import sentences
from softq_torch.plan.making import make_plan
from softq_torch.runs.checkpoints import read_checkpoint
from softq_torch.runs.console import printing_messages
from softq_torch.runs.folder import RunFolder
from softq_torch.runs.trainer import Callback
from softq_torch.support.files import expand_home
from softq_torch.support.global_streams import derive_seed, seeded_globals

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    folder: Path
    result: dict[str, Any]
    signal_number: int | None = None
    said: Sequence[str] = ()  # the warnings that were printed on the way


def run_job(composed: DictConfig) -> float | None:
    """Train, and return the final score."""
    settings = HydraConfig.get()
    outcome = launch(Job.from_hydra(composed, settings, settings.runtime.output_dir))
    if outcome.result["status"] == "interrupted":
        raise SystemExit(128 + (outcome.signal_number or 0))
    if outcome.result["status"] == "diverged":
        raise SystemExit(3)
    if not (outcome.result.get("comparison") or {}).get("good_enough", True):
        raise SystemExit(NOT_GOOD_ENOUGH)
    return outcome.result["final_eval"] and outcome.result["final_eval"]["mean"]


def launch(
    job: Job,
    factory: Callable[..., gym.Env] | None = None,
    callback: Callback | None = None,
    quiet: bool = False,
) -> Outcome:
    with printing_messages(quiet):
        named = job.resume not in (None, "auto")
        folder = RunFolder(expand_home(str(job.resume) if named else job.run_dir).absolute())
        if named and not folder.last.is_file():
            raise UserError(f"resume={job.resume}: there is no {folder.last}. Give a run's folder.")
        if job.resume is None or not folder.holds_run():
            if not job.plans_only:
                _require_no_run(folder)
            outcome = _train(job, job.config(), folder, None, factory, callback)
        else:
            outcome = _resume(job, folder, factory, callback)
        if not job.plans_only:
            _tell(outcome)
        return outcome


def _resume(
    job: Job, folder: RunFolder, factory: Callable[..., gym.Env] | None, callback: Callback | None
) -> Outcome:
    stamp = folder.stamp()
    checkpoint: dict[str, Any] = read_checkpoint(folder.last) | {"stamp": stamp}
    if "training" not in checkpoint:
        raise UserError(f"{folder.last} holds a policy alone, as best.pt does, and cannot resume.")
    config = resumed_config(job, with_changed_copies(checkpoint, job))
    result = checkpoint["training"]["finished_result"]
    goal = config.eval.stop_at_return
    reached = (
        goal is not None and result and (result["final_eval"] or {}).get("mean", goal - 1) >= goal
    )
    is_over = reached or (result and config.total_steps <= checkpoint["steps"])
    stored = checkpoint["config"]["eval"]
    has_compared = all(
        stored.get(key) == getattr(config.eval, key) for key in ("baseline", "margin")
    )
    if is_over and has_compared and not job.plans_only:
        change = "eval.stop_at_return=null" if reached else "a larger total_steps=N"
        log.info(f"This run has finished. To extend it, add {change}.")
        if not folder.result.exists():  # killed between the last two writes
            folder.write_result(result)
        return Outcome(folder.path, result)
    log.info(f"Resuming at step {checkpoint['steps']:,}, with the run's own config.")
    return _train(job, config, folder, checkpoint, factory, callback)


def _train(
    job: Job,
    config: Config,
    folder: RunFolder,
    checkpoint: dict[str, Any] | None,
    factory: Callable[..., gym.Env] | None,
    callback: Callback | None,
) -> Outcome:
    with ExitStack() as resources:
        stop = resources.enter_context(stop_on_signals())
        resources.enter_context(using_threads(config.threads))
        resources.enter_context(seeded_globals(derive_seed(config.seed, "globals")))
        recipe = open_recipe(config, factory, resources)
        plan = make_plan(job, config, recipe, checkpoint)
        for line in plan.lines:
            log.info(str(line))
        if job.plans_only:
            lines = [line._asdict() for line in plan.lines]
            return Outcome(folder.path, {"status": "planned", "final_eval": None, "plan": lines})
        config = plan.config
        trainer = build_trainer(plan, folder, resources, bool(checkpoint), callback)
        resources.enter_context(folder.locked())
        # Another process may have written to the folder until the lock was ours.
        if checkpoint is None:
            _require_no_run(folder)
            folder.write_text(".hydra/overrides.yaml", _yaml(job.overrides))
            folder.write_text(".hydra/hydra.yaml", job.hydra_yaml)
        else:
            unchanged = folder.stamp() == checkpoint["stamp"]
            trainer.restore(checkpoint if unchanged else read_checkpoint(folder.last))
        folder.write_text(".hydra/config.yaml", _yaml(config.model_dump()))
        task = config.env.id or config.dataset
        log.info(f"Training on {task} for {config.total_steps:,} steps in {folder.path}")
        said = recipe.shared.notices if recipe else []
        return Outcome(folder.path, trainer.run(stop), stop.signal_number, said)


def _require_no_run(folder: RunFolder) -> None:
    if folder.holds_run():
        raise UserError(
            f"hydra.run.dir={folder.path} already holds a run. "
            "Add resume=auto to continue it, or choose another folder."
        )


def _tell(outcome: Outcome) -> None:
    result, path = outcome.result, str(outcome.folder)
    summary = f"{result['steps']:,} steps and {result['train_seconds']:.1f} s of training"
    log.info(f"{result['status'].capitalize()} after {summary}.")
    if any(
        line["topic"] == "Horizon" and "races" in line["value"] for line in result.get("plan", ())
    ):
        log.info(
            f"Horizon: it chose gamma={result['gamma']:g}, which the policy's Q-values are in."
        )
    if score := result["final_eval"]:
        log.info(f"Return: {described(score)}")
    for line in cost_lines(score or result.get("estimate") or {}):
        log.info(line)
    if (best := result.get("best_eval")) and best["step"] != result["steps"]:
        log.info(f"Best:   {described(best)}, for checkpoints/best.pt, from step {best['step']:,}")
    for finding in result["warnings"]:
        if finding not in outcome.said:
            log.warning(finding)
    log.info(f"Run:    {path}")
    # TensorBoard's HParams tab has scores only when it is started above a run's own folder.
    logdir = outcome.folder.parent if outcome.folder.parent.name == "outputs" else outcome.folder
    log.info(f"View:   tensorboard --logdir {shlex.quote(str(logdir))}")
    if result["status"] == "interrupted":
        log.info(f"Resume: python -m softq_torch.train resume={shlex.quote(path)}")
    for sentence in sentences(result["estimate"]) if result.get("estimate") else ():
        log.info(sentence)
    if comparison := result.get("comparison"):
        for sentence in *comparison["notes"], comparison["sentence"]:
            log.info(sentence)


def _yaml(value: Any) -> str:
    return yaml.safe_dump(value, sort_keys=False, allow_unicode=True)
