"""Kill a run with SIGKILL at random moments, and compare its end with an unbroken run's.

python -m benchmarks.faults.kills [KILLS]
"""

import json
import logging
import multiprocessing
import random
import sys
import time
from collections.abc import Sequence
from multiprocessing.synchronize import Event
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

import softq_torch

# Checkpoints come so often that many kills land in the middle of a save.
SETTINGS = [
    "resume=auto",
    "env.num_envs=4",
    "learner.warmup_steps=100",
    "learner.buffer_size=2000",
    "checkpoint.every_steps=20",
    "log.every_steps=50",
    "eval.every_steps=1000",
    "eval.episodes=1",
]


def logged_steps(run_dir: Path | str) -> list[int]:
    """Read the raw records, with none of TensorBoard's own purging."""
    files = sorted(Path(run_dir).glob("events.*"))
    events = (event for file in files for event in LegacyEventFileLoader(str(file)).Load())
    tag = "time/steps_per_second"
    return [event.step for event in events for value in event.summary.value if value.tag == tag]


def kill_and_compare(folder: Path, kills: int, total_steps: int) -> dict[str, Any]:
    def overrides(name: str) -> list[str]:
        return [*SETTINGS, f"total_steps={total_steps}", f"hydra.run.dir={folder / name}"]

    softq_torch.fit(None, [*overrides("unbroken"), "checkpoint.every_steps=0"])
    context, moments = multiprocessing.get_context("fork"), random.Random(0)
    killed = in_a_save = 0
    for _ in range(kills):
        training = context.Event()
        process = context.Process(target=_train, args=(overrides("killed"), training))
        process.start()
        while process.is_alive() and not training.wait(0.05):
            pass
        time.sleep(moments.uniform(0, 0.1))
        process.kill()
        process.join()
        killed += process.exitcode == -9
        in_a_save += any(folder.glob("killed/checkpoints/*.partial"))
    softq_torch.fit(None, overrides("killed"))

    runs = folder / "unbroken", folder / "killed"
    first, second = (torch.load(run / "checkpoints/last.pt")["policy"]["weights"] for run in runs)
    return {
        "kills": killed,
        "kills_in_a_save": in_a_save,
        "same_weights": all(torch.equal(first[name], second[name]) for name in first),
        "same_logged_steps": logged_steps(runs[0]) == logged_steps(runs[1]),
        "checkpoint_files": len(list(folder.glob("killed/checkpoints/*"))),
    }


def _train(overrides: Sequence[str], training: Event) -> None:
    softq_torch.fit(None, overrides, lambda scalars: training.set())


if __name__ == "__main__":
    logging.getLogger("softq_torch").setLevel(logging.WARNING)
    count = int(sys.argv[1]) if sys.argv[1:] else 50
    with TemporaryDirectory() as scratch:
        print(json.dumps(kill_and_compare(Path(scratch), count, total_steps=400 * count)))
