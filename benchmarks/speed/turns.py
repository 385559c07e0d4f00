"""The time of a step, against another run's. Whole runs take turns, a second or so at a time.

python -m benchmarks.speed.turns
"""

import json
import logging
import statistics
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import softq_torch
from benchmarks import release

TURNS = 15
CHEETAH = "env.id=HalfCheetah-v5 eval.episodes=0"
# The steps of a turn, and the overrides of each run. The first is the baseline.
CASES = {
    "CartPole": (
        4000,
        {
            "the default": "",
            "compiled": "compile=true",
            "compiled, with EnvPool": "compile=true env.vectorization=envpool",
            "`experiment=sparse`": "experiment=sparse",
            "`experiment=memory`": "experiment=memory",
        },
    ),
    "HalfCheetah": (
        1000,
        {"factored": f"{CHEETAH} network.actions=factored", "staged": CHEETAH},
    ),
    "HalfCheetah, compiled": (
        1000,
        {
            "factored": f"{CHEETAH} network.actions=factored compile=true",
            "staged": f"{CHEETAH} compile=true",
        },
    ),
}
# Each kind of step, which takes turns with the last release's.
KINDS = {
    "CartPole": (3000, ""),
    "sparse": (2000, "experiment=sparse"),
    "memory": (2000, "experiment=memory"),
    "Pendulum": (2000, "env.id=Pendulum-v1"),
    "HalfCheetah": (1000, CHEETAH),
    "Tour": (1000, "env.id=benchmarks.learning.applied_envs:Tour-v0 learner.warmup_steps=500"),
    "MinAtar": (1000, "experiment=minatar learner.warmup_steps=500 log.every_steps=1000"),
}


def train_in_turns(steps: int, overrides: Sequence[str]) -> None:
    """Print the CPU microseconds a step of each turn, and wait for a line before the next."""
    since = 0.0, time.process_time()

    def pause(scalars: dict[str, float]) -> bool:
        nonlocal since
        if scalars["step"] // steps > since[0] // steps:
            print(1e6 * (time.process_time() - since[1]) / (scalars["step"] - since[0]), flush=True)
            if not sys.stdin.readline():
                return False
            since = scalars["step"], time.process_time()
        return True

    logging.getLogger("softq_torch").setLevel(logging.ERROR)
    with TemporaryDirectory() as folder:
        quiet = (
            "gamma=0.99",
            "eval.every_steps=0",
            "checkpoint.every_steps=0",
            f"total_steps={(TURNS + 4) * steps}",
        )
        softq_torch.fit(None, [*overrides, *quiet, f"hydra.run.dir={folder}"], pause)


def compare(steps: int, runs: dict[str, str]) -> dict[str, dict[str, float]]:
    processes = {
        name: release.start(
            __spec__.name,
            str(steps),
            *overrides.split(),
            released=name == release.RELEASE,
            stdin=subprocess.PIPE,
        )
        for name, overrides in runs.items()
    }
    paces: dict[str, list[float]] = {name: [] for name in runs}
    for turn in range(TURNS + 2):
        for name, process in processes.items():
            assert process.stdin is not None
            assert process.stdout is not None
            if turn:
                print(file=process.stdin, flush=True)
            pace = float(process.stdout.readline())
            if turn > 1:  # after the start-up and the warm-up
                paces[name].append(pace)
    for process in processes.values():
        process.communicate()
    return {
        name: {
            "microseconds": round(statistics.median(own), 1),
            "ratio": round(
                statistics.median(b / a for a, b in zip(paces[next(iter(runs))], own, strict=True)),
                2,
            ),
        }
        for name, own in paces.items()
    }


def store(name: str, results: Mapping[str, object]) -> None:
    text = json.dumps(results, indent=1)
    (Path(__file__).with_name("results") / f"{name}.json").write_text(text + "\n")
    print(text)


if __name__ == "__main__" and len(sys.argv) > 1:
    train_in_turns(int(sys.argv[1]), sys.argv[2:])
elif __name__ == "__main__":
    store("turns", {name: compare(*case) for name, case in CASES.items()})
    pairs = {
        kind: (steps, {release.RELEASE: own, "now": own}) for kind, (steps, own) in KINDS.items()
    }
    store("released", {kind: compare(*pair)["now"] for kind, pair in pairs.items()})
