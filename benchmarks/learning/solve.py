"""One run until its task is solved, timed in CPU seconds. It also runs on the release's product.

python -m benchmarks.learning.solve CartPole-v1 seed=1 experiment=cartpole
"""

import json
import logging
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import softq_torch
from benchmarks.learning.tasks import EVAL_EVERY_STEPS, solving_evaluation


def until_solved(
    env_id: str, overrides: Sequence[str], folder: Path, scale: float = 1
) -> dict[str, Any]:
    evals = []

    def unsolved(scalars: dict[str, float]) -> bool:
        if "eval/mean_return" in scalars:
            evals.append({"mean": scalars["eval/mean_return"] / scale})
        return solving_evaluation(env_id, evals) is None

    arguments = [*overrides, f"eval.every_steps={EVAL_EVERY_STEPS}", f"hydra.run.dir={folder}"]
    return softq_torch.fit(env_id, arguments, unsolved)[1]


if __name__ == "__main__":
    logging.getLogger("softq_torch").setLevel(logging.ERROR)
    time.perf_counter = time.process_time  # the trainer's clock, which other work then cannot move
    with TemporaryDirectory() as scratch:
        print(json.dumps(until_solved(sys.argv[1], sys.argv[2:], Path(scratch))))
