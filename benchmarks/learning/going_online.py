"""Learn from a log, go on online by the documented command, and compare the end with the start.

python -m benchmarks.learning.going_online SEED ...
"""

import json
import logging
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import softq_torch
from benchmarks.learning.loggers import env_of, log_of, train
from benchmarks.learning.records import RESULTS

TASKS = "LunarLander", "Tank", "Supply chain", "Tour"
_LOGGED_EPISODES, _OFFLINE_STEPS, _ONLINE_STEPS, _EPISODES = 200, 300_000, 30_000, 100


def going_online(task: str, seed: int, scratch: Path) -> dict[str, Any]:
    log = log_of(task, _LOGGED_EPISODES, seed, scratch)
    settings = f"{env_of(task)} seed={seed} dataset={log} eval.every_steps=0"
    offline = f"learner=offline total_steps={_OFFLINE_STEPS} eval.episodes=0"
    start = train(f"{settings} {offline}", scratch)["run_dir"]
    online = f"init_from={start} prior=checkpoint prior.path={start} total_steps={_ONLINE_STEPS}"
    end = train(f"{settings} {online}", scratch)["run_dir"]
    found = softq_torch.compare(end, start, episodes=_EPISODES)
    figures = {key: round(found[key], 2) for key in ("baseline_mean", "mean", "low", "high")}
    return {"task": task, "seed": seed, **figures}


if __name__ == "__main__":
    logging.getLogger("softq_torch").setLevel(logging.ERROR)
    with TemporaryDirectory() as folder, (RESULTS / "going_online.jsonl").open("a") as file:
        for number in map(int, sys.argv[1:]):
            for name in TASKS:
                line = json.dumps(going_online(name, number, Path(folder)))
                print(line, flush=True)
                print(line, file=file, flush=True)
