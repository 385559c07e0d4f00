"""Where the time goes, and what compile=true and precision=bf16 bring.

    python -m benchmarks.speed.overhead

What is compared takes turns in one process, so that the machine's moods cancel in the ratios.
"""

import json
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import wraps
from pathlib import Path
from typing import Any

import torch

from benchmarks.learning.peers import minatar_dqn
from softq_torch.config.job import compose_job
from softq_torch.launch.build import build_parts
from softq_torch.launch.envs import build_recipe
from softq_torch.learners import ReplayLearner
from softq_torch.learners.base import Parts
from softq_torch.support.components import construct

RESULTS = Path(__file__).with_name("results")
CASES = {"default": [], "minatar": ["experiment=minatar"]}
PLAIN = ["compile=false", "precision=fp32"]
PATHS = [f"compile={c} precision={p}" for c in ("false", "true") for p in ("fp32", "bf16")]


def warm_learner(overrides: list[str], resources: ExitStack) -> tuple[ReplayLearner, Parts]:
    config = compose_job(overrides).config()
    parts = build_parts(config, build_recipe(config), resources)
    learner = construct(config.learner, ReplayLearner, "learner", parts=parts)
    while learner.updates < 20:
        learner.advance()
    return learner, parts


def in_turns(
    work: Mapping[str, Callable[[], Any]], calls: int, turns: int = 15
) -> dict[str, float]:
    """Return the median milliseconds of a call of each."""
    times: dict[str, list[float]] = {name: [] for name in work}
    for _ in range(turns):
        for name, function in work.items():
            start = time.perf_counter()
            for _ in range(calls):
                function()
            times[name].append((time.perf_counter() - start) / calls * 1000)
    return {name: round(statistics.median(values), 3) for name, values in times.items()}


def shares(learner: Any, parts: Any) -> dict[str, float]:
    """Time the parts of the real loop, by wrapping them."""
    seconds: dict[str, float] = defaultdict(float)

    def timed(name: str, function: Callable[..., Any]) -> Any:
        @wraps(function)
        def wrapper(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments)
            seconds[name] += time.perf_counter() - start
            return result

        return wrapper

    parts.collector.envs.step = timed("env", parts.collector.envs.step)
    learner._act = timed("acting", learner._act)
    learner.buffer.sample = timed("sampling", learner.buffer.sample)
    learner.update = timed("update", learner.update)
    advance = timed("all", learner.advance)
    for _ in range(600):
        advance()
    total = seconds.pop("all")
    return {name: round(value / total, 3) for name, value in seconds.items()}


def update_beside_bare(learner: ReplayLearner, parts: Parts) -> dict[str, float]:
    """The bare step is the Q-network's forward and backward pass, and the same optimiser's step."""
    batch, optimizer = learner.sample(), learner.update.optimizer

    def bare() -> None:
        optimizer.step(
            optimizer.gradient(parts.agent(batch.observations)[0].mean()), torch.full((2,), 1e-3)
        )

    return in_turns(
        {"update": lambda: learner.update(batch, learner.steps), "bare": bare}, calls=16
    )


def measure(overrides: list[str], resources: ExitStack) -> dict[str, Any]:
    learners = {path: warm_learner([*overrides, *path.split()], resources)[0] for path in PATHS}
    return {
        "shares": shares(*warm_learner([*overrides, *PLAIN], resources)),
        "milliseconds": update_beside_bare(*warm_learner([*overrides, *PLAIN], resources)),
        "loop_milliseconds": in_turns({k: v.advance for k, v in learners.items()}, calls=16),
    }


def beside_dqn(resources: ExitStack, env_id: str, steps: int = 640) -> dict[str, float]:
    """Return the steps per second of the MinAtar preset and of DQN with the same network."""
    learner, parts = warm_learner([*CASES["minatar"], f"env.id={env_id}"], resources)
    peer = minatar_dqn(env_id, parts.agent.blueprint)
    peer.learn(2000)

    def ours() -> None:
        goal = learner.steps + steps
        while learner.steps < goal:
            learner.advance()

    work = {"softq_torch": ours, "SB3 DQN": lambda: peer.learn(steps, reset_num_timesteps=False)}
    return {name: round(steps / ms * 1000) for name, ms in in_turns(work, calls=1, turns=9).items()}


if __name__ == "__main__":
    torch.set_num_threads(1)
    with ExitStack() as stack:
        results: dict[str, Any] = {name: measure(case, stack) for name, case in CASES.items()}
        torch.compiler.reset()
        games = "MinAtar/Breakout-v1", "MinAtar/Seaquest-v1"
        results["steps_per_second"] = {game: beside_dqn(stack, game) for game in games}
    (RESULTS / "overhead.json").write_text(json.dumps(results, indent=1) + "\n")
    print(json.dumps(results))
