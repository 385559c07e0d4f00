"""Throughput of a sweep with two jobs at a time, against one at a time. It needs two idle cores.

python -m benchmarks.speed.sweep [STEPS_OF_EACH_JOB]
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SEEDS = 1, 2
DEFAULT_STEPS = 250_000


def measure(jobs_at_once: int, steps: int) -> tuple[float, float]:
    """Return the steps a second of the whole command, and of its jobs while they train."""
    with tempfile.TemporaryDirectory() as folder:
        command = [
            *(sys.executable, "-m", "softq_torch.train", "-m", f"seed={','.join(map(str, SEEDS))}"),
            *(f"total_steps={steps}", "eval.every_steps=0", "device=cpu"),
            *("hydra/launcher=joblib", f"hydra.launcher.n_jobs={jobs_at_once}"),
            f"hydra.sweep.dir={folder}",
        ]
        start = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - start
        results = [json.loads(file.read_text()) for file in Path(folder).glob("*/result.json")]
    done = sum(result["steps"] for result in results)
    training = [result["train_seconds"] for result in results]
    return done / seconds, done / (sum(training) if jobs_at_once == 1 else max(training))


def main() -> None:
    steps = int(float(sys.argv[1])) if len(sys.argv) > 1 else DEFAULT_STEPS
    one, two = measure(1, steps), measure(2, steps)
    print(f"{len(SEEDS)} jobs of {steps:,} steps, in steps a second")
    for name, alone, together in zip(("whole command", "training alone"), one, two, strict=True):
        print(f"{name}: {alone:,.0f} one at a time, {together:,.0f} two, {together / alone:.2f}x")


if __name__ == "__main__":
    main()
