"""Run a suite of docs/benchmarks.md on one thread, and add to its file in results/.

    python -m benchmarks.learning.deep SUITE [--only TEXT]

Runs that the file already has are skipped: delete it to measure afresh.
"""

import argparse
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

import softq_torch
from benchmarks import release
from benchmarks.learning import records
from benchmarks.learning.tasks import (
    MINATAR_DQN_10M,
    PENDULUM,
    PRESETS,
    STRETCH_STEPS,
    TIMED,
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


def in_a_process(module: str, *arguments: str) -> Result:
    return release.result_of(f"benchmarks.learning.{module}", *arguments)


def peer(algorithm: str, env_id: str, seed: int, folder: Path) -> Result:
    return in_a_process("peers", algorithm, env_id, f"--seed={seed}", "--stop-when-solved")


def own_script(module: str, env_id: str, seed: int, folder: Path) -> Result:
    return in_a_process(module, env_id, str(seed))


def timed(overrides: Sequence[str], env_id: str, seed: int, folder: Path) -> Result:
    if "compile=true" in overrides and seed == 1:  # fill the cache
        in_a_process("solve", env_id, *overrides, "total_steps=2000", "eval.episodes=1")
    return in_a_process("solve", env_id, *overrides, f"seed={seed}")


def time_to_solve() -> Iterator[Run]:
    """The trainers take turns, seed by seed."""
    for seed, env_id in product(FIVE_SEEDS, TIMED):
        first = [f"experiment={PRESETS[env_id]}"]
        yield Run("softq_torch", env_id, seed, partial(timed, first))
        yield Run("warm", env_id, seed, partial(timed, [*first, *WARM]))
        yield Run("rejax PQN", env_id, seed, partial(own_script, "rejax_peer"))
        for algorithm in ("dqn", "ppo") if seed in THREE_SEEDS else ():
            yield Run(f"SB3 {algorithm.upper()}", env_id, seed, partial(peer, algorithm))
    for seed in FIVE_SEEDS:
        yield Run("warm", PENDULUM, seed, partial(timed, ["total_steps=5e4", *WARM]))
        yield Run("RLtools SAC", PENDULUM, seed, partial(own_script, "rltools_peer"))


def minatar() -> Iterator[Run]:
    overrides = ["experiment=minatar", "eval.episodes=100"]
    for seed, env_id in product((4, 5), MINATAR_DQN_10M):
        yield Run("softq_torch", env_id, seed, partial(train_watched, overrides))


def pong() -> Iterator[Run]:
    def start(env_id: str, seed: int, folder: Path) -> Result:
        arguments = ["experiment=atari", f"seed={seed}", f"hydra.run.dir={folder}"]
        return _to_the_end(env_id, arguments)

    yield Run("softq_torch", "ALE/Pong-v5", 1, start)


SUITES = {suite.__name__: suite for suite in (time_to_solve, minatar, pong)}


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
