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
from softq_torch.envs.inspection import inspect_env
from softq_torch.errors import UserError
from softq_torch.launch.agents import with_inherited_network
from softq_torch.launch.build import build_trainer, open_recipe
from softq_torch.launch.devices import using_threads
from softq_torch.launch.envs import with_changed_copies
from softq_torch.launch.resuming import resumed_config
from softq_torch.launch.suited import with_suited_preset
from softq_torch.logs.verdict import sentences
from softq_torch.runs.checkpoints import read_checkpoint
from softq_torch.runs.console import printing_messages
from softq_torch.runs.folder import RunFolder
from softq_torch.runs.randomness import derive_seed, seeded_globals
from softq_torch.runs.stop import stop_on_signals
from softq_torch.runs.trainer import Callback
from softq_torch.support.files import expand_home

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
            _require_no_run(folder)
            outcome = _train(
                job, with_inherited_network(job.config(), job.keys), folder, None, factory, callback
            )
        else:
            outcome = _resume(job, folder, factory, callback)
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
    if reached or (result and config.total_steps <= checkpoint["steps"]):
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
        found = inspect_env(recipe) if recipe else None
        if found and checkpoint is None:
            config = with_suited_preset(config, job.keys, found)
        trainer = build_trainer(config, recipe, found, folder, resources, checkpoint, callback)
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
        said = recipe.commons.notices if recipe else []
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
    if score := result["final_eval"]:
        successes = f", {score['success_rate']:.0%} successes" if "success_rate" in score else ""
        if "wins" in score:
            successes = ", " + ", ".join(f"{score[k]:.0%} {k}" for k in ("wins", "draws", "losses"))
        count = score["episodes"]
        spread = f"{score['mean']:.5g} ± {score['std']:.3g}"
        log.info(f"Return: {spread} over {count} episode{'s' * (count != 1)}{successes}")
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


def _yaml(value: Any) -> str:
    return yaml.safe_dump(value, sort_keys=False, allow_unicode=True)
