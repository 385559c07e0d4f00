"""Run a suite of docs/benchmarks.md on one thread, and add to its file in results/.

    python -m benchmarks.learning.deep SUITE [--only TEXT]

Runs that the file already has are skipped: delete it to measure afresh.
"""

import argparse
import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

import softq_torch
from benchmarks import release
from benchmarks.learning import battery, records
from benchmarks.learning.solve import until_solved
from benchmarks.learning.tasks import (
    ABLATION_STEPS,
    ABLATIONS,
    MINATAR_DQN_10M,
    MINATAR_TARGET_STEPS,
    MOBILE,
    POSITION_ONLY,
    PRESETS,
    REWARD_SCALES,
    STRETCH_STEPS,
    TRACE_TARGETS,
    TRACES,
    Task,
)

# Settings were tuned on seeds from 100 up.
FIVE_SEEDS, THREE_SEEDS = range(1, 6), range(1, 4)
WARM = "compile=true", "env.vectorization=envpool"
Result = dict[str, Any]


@dataclass(frozen=True)
class Run:
    name: str
    env_id: str
    seed: int
    start: Callable[[str, int, Path], Result]


def train(
    overrides: Sequence[str],
    env_id: str,
    seed: int,
    folder: Path,
    watch: Callable[[dict[str, float]], None] | None = None,
) -> Result:
    """Evaluate only at the end."""
    arguments = [*overrides, "eval.every_steps=0", f"seed={seed}", f"hydra.run.dir={folder}"]
    return _to_the_end(env_id, arguments, watch)


def _to_the_end(*arguments: Any) -> Result:
    """After Ctrl-C ``fit`` returns as usual, and half a run would be stored as a whole one."""
    result = softq_torch.fit(*arguments)[1]
    if result["status"] == "interrupted":
        raise SystemExit("The run was interrupted, and is not stored.")
    return result


def train_watched(overrides: Sequence[str], env_id: str, seed: int, folder: Path) -> Result:
    """Also note the speed, the memory and the training return of each stretch."""
    stretches: dict[str, list[int]] = {"steps_per_second": [], "megabytes": [], "returns": []}

    def watch(scalars: dict[str, float]) -> None:
        if "eval/mean_return" not in scalars:
            stretches["steps_per_second"].append(round(scalars["time/steps_per_second"]))
            stretches["megabytes"].append(round(psutil.Process().memory_info().rss / 1e6))
            stretches["returns"].append(round(scalars["train/episode_return"]))

    overrides = [*overrides, f"log.every_steps={STRETCH_STEPS}"]
    return train(overrides, env_id, seed, folder, watch) | {"more": stretches}


def solve(
    overrides: Sequence[str], env_id: str, seed: int, folder: Path, scale: float = 1
) -> Result:
    """Evaluate often until solved. Then go on to the end with fewer evaluations."""
    result = until_solved(env_id, [*overrides, f"seed={seed}"], folder, scale)
    # Resuming is exact, and evaluating does not affect what is learned.
    result = _to_the_end(None, [f"resume={folder}", "eval.every_steps=50000"])
    return result | {
        "evals": [entry | {"mean": entry["mean"] / scale} for entry in result["evals"]]
    }


def in_a_process(module: str, *arguments: str) -> Result:
    return release.result_of(f"benchmarks.learning.{module}", *arguments)


def peer(algorithm: str, env_id: str, seed: int, folder: Path) -> Result:
    return in_a_process("peers", algorithm, env_id, f"--seed={seed}", "--stop-when-solved")


def rejax(env_id: str, seed: int, folder: Path) -> Result:
    return in_a_process("rejax_peer", env_id, str(seed))


def timed(overrides: Sequence[str], env_id: str, seed: int, folder: Path) -> Result:
    if "compile=true" in overrides and seed == 1:  # fill the cache
        in_a_process("solve", env_id, *overrides, "total_steps=2000", "eval.episodes=1")
    return in_a_process("solve", env_id, *overrides, f"seed={seed}")


def paper() -> Iterator[Run]:
    for seed, env_id in product(THREE_SEEDS, PRESETS):
        yield Run("paper", env_id, seed, partial(train, ["experiment=paper", "total_steps=3e5"]))


def reward_scale() -> Iterator[Run]:
    for seed, scale in product(FIVE_SEEDS, REWARD_SCALES):
        wrapper = (
            f"env.wrappers=[{{_target_:benchmarks.learning.tasks.ScaledRewards,scale:{scale}}}]"
        )
        yield Run(f"×{scale}", "CartPole-v1", seed, partial(solve, [wrapper], scale=scale))


def time_to_solve() -> Iterator[Run]:
    for seed, (env_id, preset) in product(FIVE_SEEDS, PRESETS.items()):
        first = [f"experiment={preset}"]
        yield Run("softq_torch", env_id, seed, partial(timed, first))
        if env_id != "LunarLander-v3":  # which has no JAX form
            yield Run("warm", env_id, seed, partial(timed, [*first, *WARM]))
            yield Run("rejax PQN", env_id, seed, rejax)
        for algorithm in ("dqn", "ppo") if seed in THREE_SEEDS else ():
            yield Run(f"SB3 {algorithm.upper()}", env_id, seed, partial(peer, algorithm))


def ablation() -> Iterator[Run]:
    for seed, env_id, row in product(THREE_SEEDS, ABLATION_STEPS, ABLATIONS):
        overrides = [f"experiment={PRESETS[env_id]}", row, f"total_steps={ABLATION_STEPS[env_id]}"]
        yield Run(row, env_id, seed, partial(train, overrides))


def minatar() -> Iterator[Run]:
    overrides = ["experiment=minatar", "eval.episodes=100"]
    for seed, env_id in product(THREE_SEEDS, MINATAR_DQN_10M):
        yield Run("softq_torch", env_id, seed, partial(train_watched, overrides))


def pong() -> Iterator[Run]:
    def start(env_id: str, seed: int, folder: Path) -> Result:
        arguments = [
            "experiment=atari",
            "precision=fp32",
            f"seed={seed}",
            f"hydra.run.dir={folder}",
        ]
        return _to_the_end(env_id, arguments)

    yield Run("softq_torch", "ALE/Pong-v5", 1, start)


def minatar_targets() -> Iterator[Run]:
    overrides = ["experiment=minatar", f"total_steps={MINATAR_TARGET_STEPS}", "eval.episodes=50"]
    for seed, env_id, target in product((1, 2), MINATAR_DQN_10M, TRACE_TARGETS):
        yield Run(target, env_id, seed, partial(train, [*overrides, f"target={target}"]))


def _of_tasks(name: str, tasks: Mapping[str, Task], *more: str) -> Iterator[Run]:
    for seed, task in product(FIVE_SEEDS, tasks.values()):
        if seed <= task.seeds:
            yield Run(name, task.env_id, seed, partial(train, [*_budget(task), *more]))


def _budget(task: Task) -> list[str]:
    # Saving changes nothing that is learned.
    quiet = "checkpoint.every_steps=0", "checkpoint.replay=false"
    return [f"total_steps={task.steps}", f"eval.episodes={task.episodes}", *task.overrides, *quiet]


def _untuned_ppo(task: Task, env_id: str, seed: int, folder: Path) -> Result:
    return in_a_process("untuned_ppo", env_id, *map(str, (task.steps, task.episodes, seed)))


def _of_the_battery(kind: str) -> dict[str, Task]:
    tasks = ((label, task) for label, task in battery.TASKS.items() if task.kind == kind)
    return {label: Task(t.env_id, t.steps, t.target or 0, t.episodes, 1) for label, t in tasks}


def sparse() -> Iterator[Run]:
    for task in _of_the_battery("sparse").values():
        yield Run("PPO", task.env_id, 1, partial(_untuned_ppo, task))


def traces() -> Iterator[Run]:
    for target in TRACE_TARGETS:
        yield from _of_tasks(target, TRACES, "experiment=sparse", f"target={target}")


def memory() -> Iterator[Run]:
    yield from _of_tasks("stack", _of_the_battery("memory"), "env.frame_stack=4")
    for seed in FIVE_SEEDS:
        yield Run("timed", POSITION_ONLY.env_id, seed, partial(timed, ["experiment=memory"]))
    yield Run("RecurrentPPO", POSITION_ONLY.env_id, 1, partial(peer, "recurrent_ppo"))


def control() -> Iterator[Run]:
    yield from _of_tasks("default", {"mobile": MOBILE})
    for seed in range(1, MOBILE.seeds + 1):
        yield Run("PPO", MOBILE.env_id, seed, partial(_untuned_ppo, MOBILE))
    for seed in THREE_SEEDS:
        yield Run("timed", "Hopper-v5", seed, partial(timed, ["total_steps=5e5"]))
    yield Run("SAC", "Hopper-v5", 1, partial(peer, "sac"))


SUITES = {
    suite.__name__: suite
    for suite in (
        paper,
        reward_scale,
        time_to_solve,
        ablation,
        minatar,
        minatar_targets,
        pong,
        sparse,
        traces,
        memory,
        control,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--only", default="", help="a pattern to find in 'NAME ENV_ID seed=N'")
    arguments = parser.parse_args()
    logging.getLogger("softq_torch").setLevel(logging.ERROR)
    for run in SUITES[arguments.suite]():
        label = f"{run.name} {run.env_id} seed={run.seed}"
        done = records.read(arguments.suite, name=run.name, env_id=run.env_id, seed=run.seed)
        if re.search(arguments.only, label) and not done:
            with TemporaryDirectory() as folder:
                result = run.start(run.env_id, run.seed, Path(folder))
            more = result.get("more", {}) | (
                {"warnings": w} if (w := result.get("warnings")) else {}
            )
            records.append(arguments.suite, run.name, result, **more)
            summary = f"{result['steps']:,} steps and {result['train_seconds']:.1f} s"
            print(f"{label}: {result['evals'][-1]['mean']:.1f} after {summary}", flush=True)


if __name__ == "__main__":
    main()
