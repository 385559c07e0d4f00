"""Logs of middling play: a briefly trained policy that often acts at random."""

import io
import json
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, NamedTuple

import gymnasium as gym

import softq_torch
from softq_torch.evaluate import EvaluateArguments, evaluate


class Logger(NamedTuple):
    env_id: str
    training: str
    epsilon: float


_APPLIED = "benchmarks.learning.applied_envs:"
LOGGERS = {
    "CartPole": Logger("CartPole-v1", "total_steps=6000", 0.4),
    "LunarLander": Logger("LunarLander-v3", "experiment=lunarlander total_steps=70000", 0.3),
    "Tank": Logger(f"{_APPLIED}Tank-v0", "total_steps=15000 env.max_episode_steps=50", 0.1),
    "Supply chain": Logger("or_gymnasium:InvManagement-v1", "total_steps=6000", 0.1),
    "Tour": Logger(f"{_APPLIED}Tour-v0", "total_steps=2000", 0.2),
    "Blackjack": Logger("Blackjack-v1", "total_steps=1000", 0.5),
    "FrozenLake": Logger("FrozenLake-v1", "total_steps=30000", 0.2),
    "Taxi": Logger("Taxi-v4", "total_steps=60000", 0.2),
}


def train(overrides: str, scratch: Path) -> dict[str, Any]:
    arguments = [*overrides.split(), f"hydra.run.dir={mkdtemp(dir=scratch)}"]
    return softq_torch.fit(None, arguments, quiet=True)[1]


def played(run: str | Path, episodes: int, **more: Any) -> dict[str, float]:
    with redirect_stdout(io.StringIO()) as printed:
        evaluate(EvaluateArguments(run=str(run), episodes=episodes, **more))
    return json.loads(printed.getvalue().splitlines()[-1])


def logger_run(task: str, scratch: Path) -> Path:
    logger, folder = LOGGERS[task], scratch / task.replace(" ", "")
    if not folder.exists():
        quiet = "eval.every_steps=0", "eval.episodes=1", f"hydra.run.dir={folder}"
        softq_torch.fit(logger.env_id, [*logger.training.split(), *quiet], quiet=True)
    return folder


def log_of(
    task: str, episodes: int, seed: int, scratch: Path, epsilon: float | None = None
) -> Path:
    run, epsilon = logger_run(task, scratch), epsilon or LOGGERS[task].epsilon
    if not (path := scratch / f"{run.name}-{episodes}-{seed}-{epsilon}.npz").exists():
        played(run, episodes, seed=seed, epsilon=epsilon, record=path)
    return path


def env_of(task: str) -> str:
    """Return the overrides that name the task's env."""
    logger = LOGGERS[task]
    own = [override for override in logger.training.split() if override.startswith("env.")]
    return " ".join([f"env.id={logger.env_id}", *own])


def maker(task: str) -> Callable[[], gym.Env]:
    env_id, *more = (override.partition("=")[2] for override in env_of(task).split())
    return partial(gym.make, env_id, max_episode_steps=int(more[0]) if more else None)
