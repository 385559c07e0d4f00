"""How often an estimate's interval holds the truth, and how well it ranks a run's checkpoints.

python -m benchmarks.learning.worth intervals|ranks [SEED] [TASK ...]
"""

import json
import logging
import sys
import time
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

import softq_torch
from benchmarks.learning.loggers import LOGGERS, env_of, log_of, logger_run, played, train
from benchmarks.learning.records import RESULTS

Row = dict[str, Any]
TASKS = "Blackjack", "FrozenLake", "Taxi", "CartPole", "Tank", "Tour", "LunarLander"
_TRUTH_EPISODES = {"Blackjack": 10_000, "FrozenLake": 2000, "LunarLander": 100}
# The episodes of each log, and its logger's chance of a random action: narrow, middling and broad.
_LOGS = list(product((40, 200), (0.05, 0.3, 0.7)))


def _truth(task: str, run: str | Path) -> float:
    return played(run, _TRUTH_EPISODES.get(task, 300), seed=999)["mean"]


def intervals(tasks: Sequence[str], seed: int, scratch: Path) -> Iterator[Row]:
    """Estimate, from each log, a policy that was trained apart from its logger."""
    for task in tasks:
        quiet = "eval.every_steps=0 eval.episodes=1"
        run = train(f"{env_of(task)} {LOGGERS[task].training} {quiet} seed={seed}", scratch)[
            "run_dir"
        ]
        truth = _truth(task, run)
        for episodes, epsilon in _LOGS:
            log, start = log_of(task, episodes, seed, scratch, epsilon), time.process_time()
            found = softq_torch.estimate(softq_torch.load(run), log)
            figures = {
                k: round(found[k], 3) for k in ("mean", "low", "high", "logged_mean", "seen")
            }
            seconds = round(time.process_time() - start, 1)
            yield {
                "task": task,
                "episodes": episodes,
                "epsilon": epsilon,
                "truth": round(truth, 3),
                **figures,
                "seconds": seconds,
            }


def ranks(tasks: Sequence[str], seed: int, scratch: Path) -> Iterator[Row]:
    """Spearman's correlation over eight checkpoints of a run like the logger's, twice as long."""
    for task in tasks:
        steps = softq_torch.load(logger_run(task, scratch))._origin["config"]["total_steps"]
        saving = f"total_steps={2 * steps} checkpoint.every_steps={steps // 4} checkpoint.keep=8"
        settings = (
            f"{env_of(task)} {LOGGERS[task].training} {saving} eval.every_steps=0 seed={seed}"
        )
        files = sorted(Path(train(settings, scratch)["run_dir"], "checkpoints").glob("step-*"))
        log = log_of(task, 200, seed, scratch, 0.3)
        truths = [round(_truth(task, file), 3) for file in files]
        means = [round(softq_torch.estimate(softq_torch.load(f), log)["mean"], 3) for f in files]
        places = [[sum(other < x for other in own) for x in own] for own in (truths, means)]
        yield {
            "task": task,
            "truths": truths,
            "means": means,
            "correlation": round(np.corrcoef(places)[0, 1], 2),
        }


if __name__ == "__main__":
    logging.getLogger("softq_torch").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    name, seed = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 1
    with TemporaryDirectory() as folder, (RESULTS / f"worth_{name}.jsonl").open("a") as file:
        for row in {"intervals": intervals, "ranks": ranks}[name](
            sys.argv[3:] or TASKS, seed, Path(folder)
        ):
            print(row, flush=True)
            print(json.dumps({"seed": seed, **row}), file=file, flush=True)
