"""``learner=offline`` beside cloning and d3rlpy.

python -m benchmarks.learning.offline SEED [TASK ...]
"""

import json
import logging
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from benchmarks.learning.d3rlpy_peers import learned_return
from benchmarks.learning.loggers import env_of, log_of, maker, played, train
from benchmarks.learning.records import RESULTS

TASKS = "LunarLander", "Tank", "Supply chain", "Tour"
_WITH_PEERS = "LunarLander", "Tank"  # theirs have no amounts and no masks
_EPISODES, _STEPS = 100, 300_000


def compare(task: str, seed: int, scratch: Path) -> Iterator[dict[str, Any]]:
    for episodes in 20, 200:
        log = log_of(task, episodes, seed, scratch)
        settings, start = f"{env_of(task)} seed={seed} eval.every_steps=0", time.process_time()
        run = train(
            f"learner=offline dataset={log} {settings} total_steps={_STEPS} eval.episodes=0",
            scratch,
        )["run_dir"]
        seconds = {"default": time.process_time() - start}
        checkpoint = torch.load(Path(run, "checkpoints", "last.pt"))
        # A threshold of 1 leaves only the prior's likeliest action, whatever Q is.
        checkpoint["policy"]["weights"]["prior.threshold"].fill_(1)
        torch.save(checkpoint, clone := Path(run, "checkpoints", "clone.pt"))
        scores = {"log": np.load(log)["rewards"].sum() / episodes}
        scores |= {
            name: played(own, _EPISODES)["mean"]
            for name, own in (("cloning", clone), ("default", run))
        }
        if episodes == 200 and task in _WITH_PEERS:
            for name in "CQL", "BCQ":
                scores[name], seconds[name] = learned_return(
                    name, log, maker(task), _EPISODES, seed
                )
        row: dict[str, Any] = {"task": task, "episodes": episodes} | {
            k: round(float(v), 2) for k, v in scores.items()
        }
        row["seconds"] = {name: round(own, 1) for name, own in seconds.items()}
        yield row


if __name__ == "__main__":
    logging.getLogger("softq_torch").setLevel(logging.ERROR)
    with TemporaryDirectory() as folder, (RESULTS / "offline.jsonl").open("a") as file:
        for name in sys.argv[2:] or TASKS:
            for found in compare(name, int(sys.argv[1]), Path(folder)):
                print(found, flush=True)
                print(json.dumps({"seed": int(sys.argv[1]), **found}), file=file, flush=True)
