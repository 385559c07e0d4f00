"""The Atari preset's speed on Pong, and its memory with a full replay, also while saving.

python -m benchmarks.speed.atari
"""

import json
import resource
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from benchmarks.speed.overhead import warm_learner
from softq_torch.support import storage

STEPS = 2000


def peak_gigabytes() -> float:
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, 2)


if __name__ == "__main__":
    torch.set_num_threads(1)
    results = {}
    with ExitStack() as resources:
        for precision in "fp32", "bf16":
            overrides = ["experiment=atari", "learner.warmup_steps=500", f"precision={precision}"]
            learner, parts = warm_learner(overrides, resources)
            goal, start = learner.steps + STEPS, time.perf_counter()
            while learner.steps < goal:
                learner.advance()
            results[f"steps_per_second_{precision}"] = STEPS // (time.perf_counter() - start)

        # Playing a million steps would take long, and one step repeated fills the same memory.
        assert parts.collector is not None
        transition = parts.collector.step(learner._act)
        for _ in range(learner.buffer.rows):
            learner.buffer.add(transition)
        learner.update(learner.sample(), learner.steps)
        results["peak_gigabytes_when_full"] = peak_gigabytes()
        folder = resources.enter_context(TemporaryDirectory())
        storage.save(learner.state_dict()["replay"], Path(folder, "replay.pt"))
        results["peak_gigabytes_after_saving"] = peak_gigabytes()
    print(json.dumps(results))
