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
from benchmarks.learning.d3rlpy_peers import fitted_value
from benchmarks.learning.loggers import LOGGERS, env_of, log_of, logger_run, maker, played, train
from benchmarks.learning.records import RESULTS

Row = dict[str, Any]
TASKS = "Blackjack", "FrozenLake", "Taxi", "CartPole", "Tank", "Tour", "LunarLander"
_WITH_THE_PEER = "CartPole", "Tank", "LunarLander"  # whose observations are plain vectors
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
            if task in _WITH_THE_PEER and (episodes, epsilon) == (200, 0.3):
                figures["d3rlpy"] = round(fitted_value(run, log, seed), 3)
            yield {
                "task": task,
                "episodes": episodes,
                "epsilon": epsilon,
                "truth": round(truth, 3),
                **figures,
                "seconds": seconds,
            }


def ranks(tasks: Sequence[str], seed: int, scratch: Path) -> Iterator[Row]:
    """Spearman's correlation over eight checkpoints: of a run from the log, and of one like the
    logger's but twice as long. The first are judged on the episodes that their run set aside."""
    for task, kind in product(tasks, ("offline", "online")):
        log = log_of(task, 200, seed, scratch, 0.3)
        steps = 2 * softq_torch.load(logger_run(task, scratch))._origin["config"]["total_steps"]
        settings = f"{env_of(task)} {LOGGERS[task].training}"
        if kind == "offline":
            settings, steps = f"learner=offline dataset={log}", 102_400
        saving = f"total_steps={steps} checkpoint.every_steps={steps // 8} checkpoint.keep=8"
        run = train(f"{settings} {saving} eval.every_steps=0 seed={seed}", scratch)["run_dir"]
        files = sorted(Path(run, "checkpoints").glob("step-*"))
        truths = [round(_return_of(task, softq_torch.load(file)), 3) for file in files]
        means = [round(softq_torch.estimate(softq_torch.load(f), log)["mean"], 3) for f in files]
        places = [[sum(other < x for other in own) for x in own] for own in (truths, means)]
        correlation = round(np.corrcoef(places)[0, 1], 2)
        yield {
            "task": task,
            "run": kind,
            "truths": truths,
            "means": means,
            "correlation": correlation,
        }


def _return_of(task: str, policy: softq_torch.Policy) -> float:
    """A run with no env has none to be evaluated in."""
    envs = [maker(task)() for _ in range(_TRUTH_EPISODES.get(task, 300))]
    going, total = [(env, *env.reset(seed=seed)) for seed, env in enumerate(envs)], 0.0
    while going:
        _, seen, infos = zip(*going, strict=True)
        masks = [info["action_mask"] for info in infos] if "action_mask" in infos[0] else None
        pairs = zip(going, policy.act_batch(np.array(seen), mask=masks), strict=True)
        steps = [(env, *env.step(action)) for (env, *_), action in pairs]
        total += sum(float(step[2]) for step in steps)
        going = [(env, seen, info) for env, seen, _, *flags, info in steps if not any(flags)]
    return total / len(envs)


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
