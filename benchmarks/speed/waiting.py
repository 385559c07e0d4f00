"""python -m benchmarks.speed.waiting: how much of what their waiting allows do slow copies reach?

Sixteen copies each wait 2 ms in a step, and 100 ms one time in fifty. The default learner trains.
"""

import json
import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

import softq_torch
from benchmarks.speed.idle import Idle

_COPIES, _USUAL_SECONDS, _RARE_SECONDS, _RARE_CHANCE = 16, 0.002, 0.1, 0.02
_ALLOWED = _COPIES / ((1 - _RARE_CHANCE) * _USUAL_SECONDS + _RARE_CHANCE * _RARE_SECONDS)
_SKIPPED = 5000  # the warm-up, and the recording of the update
_MODES = {
    "in_step": ["total_steps=10000"],
    "asynchronous": ["env.asynchronous=true", "total_steps=45000"],
    "asynchronous_compiled": ["env.asynchronous=true", "total_steps=45000", "compile=true"],
}


class Waiting(Idle):
    def __init__(self) -> None:
        super().__init__(dimensions=1, length=500)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        time.sleep(_RARE_SECONDS if self.np_random.random() < _RARE_CHANCE else _USUAL_SECONDS)
        return super().step(action)


def steps_per_second(overrides: list[str]) -> float:
    marks: list[tuple[float, float]] = []
    copies = "env.vectorization=subprocess", f"env.num_envs={_COPIES}"
    settings = *copies, "eval.episodes=0", "checkpoint.every_steps=0", "log.every_steps=2500"
    with TemporaryDirectory() as folder:
        softq_torch.fit(
            Waiting,
            [*settings, *overrides, f"hydra.run.dir={folder}"],
            lambda scalars: marks.append((scalars["step"], time.perf_counter())),
            quiet=True,
        )
    first, *_, last = (mark for mark in marks if mark[0] >= _SKIPPED)
    return (last[0] - first[0]) / (last[1] - first[1])


def main() -> None:
    results = {
        "allowed": round(_ALLOWED),
        "cores": os.cpu_count(),
        "load": round(psutil.getloadavg()[0], 1),
    }
    for name in sys.argv[1:] or _MODES:
        results[name] = round(pace := steps_per_second(_MODES[name]))
        print(f"{name}: {pace:,.0f} steps a second, {pace / _ALLOWED:.0%} of {_ALLOWED:,.0f}")
    if not sys.argv[1:]:
        path = Path(__file__).parent / "results" / "waiting.json"
        path.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
