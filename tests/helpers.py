"""Helpers that several test files share."""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch

from softq_torch.config.job import compose_job
from softq_torch.launch.components import build_parts
from softq_torch.launch.envs import build_recipe
from softq_torch.learners.base import Learner
from softq_torch.plan.making import make_plan
from softq_torch.support.components import construct
from softq_torch.support.global_streams import seeded_globals

ROOT = Path(__file__).parents[1]
BRIEF = ["total_steps=300", "env.num_envs=3", "eval.episodes=2", "eval.max_episode_steps=50"]
SHALLOW = "network.hidden_sizes=[16]"  # exporting and compiling take time for each operation
SMALL_BATCHES = ["learner.batch_size=4", "learner.sequence_length=4"]


def brief(*overrides):
    """Return overrides for a run of a moment. Later ones win."""
    learner = [*SMALL_BATCHES, "learner.warmup_steps=60"]
    if "learner=offline" in overrides:
        learner = SMALL_BATCHES
    if any("=online" in override for override in overrides):
        learner = []
    return [*BRIEF, *learner, *overrides]


def toy(name, **kwargs):
    return [f"env.id=tests.toys:Toy{name}-v0", *(f"env.kwargs.{k}={v}" for k, v in kwargs.items())]


@contextmanager
def built_learner(*overrides):
    no_preset = ["experiment=none"] * (not any(o.startswith("experiment=") for o in overrides))
    job = compose_job(brief(*no_preset, *overrides))
    config = job.config()
    with ExitStack() as resources:
        resources.enter_context(seeded_globals(config.seed))  # or the tests' order would count
        parts = build_parts(make_plan(job, config, build_recipe(config)), resources)
        yield construct(config.learner, Learner, "learner", parts=parts), parts


def start(command, *arguments, **options):
    return subprocess.Popen(
        [sys.executable, "-m", f"softq_torch.{command}", *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"},
        **options,
    )


def run(command, *arguments, **options):
    with start(command, *arguments, **options) as process:
        try:
            out, err = process.communicate(timeout=240)
        finally:
            process.kill()
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def checkpoint(run_dir, name="last.pt"):
    return torch.load(Path(run_dir, "checkpoints", name), weights_only=True)


def same_weights(first_run, second_run):
    first, second = (checkpoint(run)["policy"]["weights"] for run in (first_run, second_run))
    return first.keys() == second.keys() and all(torch.equal(first[k], second[k]) for k in first)


def stop_at(step):
    return lambda scalars: scalars["step"] < step


def plain_score(score):
    return {name: score[name] for name in ("mean", "std", "episodes")}
