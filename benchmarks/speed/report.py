"""python -m benchmarks.speed.report: time the report on many copies of one run's files."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import yaml

from softq_torch.launch.arguments import Arguments, run_command
from softq_torch.support.ranges import Count


class SpeedArguments(Arguments):
    """Time the whole report command, start-up included, on runs with made-up scores."""

    like: Path
    """A run's folder, whose config the made-up runs vary."""
    runs: Count = 1000
    """How many runs."""
    envs: Count = 4
    """How many envs they are spread over."""
    seeds: Count = 5
    """Seeds in each group."""
    evals: Count = 100
    """Evaluations in each run."""


def write_runs(root: Path, arguments: SpeedArguments) -> None:
    config = yaml.safe_load((arguments.like / ".hydra/config.yaml").read_text())
    result = json.loads((arguments.like / "result.json").read_text())
    rng = np.random.default_rng(0)
    for index in range(arguments.runs):
        group, config["seed"] = divmod(index, arguments.seeds)
        config["env"]["id"] = f"Env{group % arguments.envs}-v0"
        config["gamma"] = 1 - 1 / (2 + group)
        walk = rng.normal([0.3, 1], [0.03, 5], (arguments.evals, 2)).cumsum(axis=0)
        result["evals"] = [
            {"step": 1000 * number, "train_seconds": seconds, "mean": mean}
            for number, (seconds, mean) in enumerate(walk.tolist(), start=1)
        ]
        result["final_eval"]["mean"] = result["evals"][-1]["mean"]
        hydra = root / str(index) / ".hydra"
        hydra.mkdir(parents=True)
        (hydra / "config.yaml").write_text(yaml.safe_dump(config))
        (hydra / "overrides.yaml").write_text(f"- gamma={config['gamma']}\n")
        (hydra.parent / "result.json").write_text(json.dumps(result, indent=1))


def measure(arguments: SpeedArguments) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_runs(Path(folder), arguments)
        keys = ["runs=.", "to=report.html", "csv=report.csv", "png=report.png"]
        start = time.perf_counter()
        command = [sys.executable, "-m", "softq_torch.report", *keys]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - start
        page_bytes = (Path(folder) / "report.html").stat().st_size
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(
        f"{arguments.runs:,} runs: {seconds:.1f} s, {usage.ru_utime + usage.ru_stime:.1f} s of "
        f"CPU, a page of {page_bytes / 1e3:.0f} kB"
    )


if __name__ == "__main__":
    run_command(SpeedArguments, measure)
