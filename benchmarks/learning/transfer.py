"""The table of docs/priors.md.

python -m benchmarks.learning.transfer
"""

import json
import logging
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import softq_torch
from benchmarks.learning.records import RESULTS

SEEDS = 1, 2, 3
Row = dict[str, Any]


def train(overrides: str, scratch: Path) -> Row:
    scalars: dict[str, float] = {}
    arguments = [*overrides.split(), f"hydra.run.dir={mkdtemp(dir=scratch)}"]
    return softq_torch.fit(None, arguments, scalars.update)[1] | {"scalars": scalars}


def prior(scratch: Path) -> Iterator[Row]:
    """Learn Acrobot, and then one whose outer link is heavier."""
    source = train("experiment=acrobot total_steps=3e4 seed=0 eval.every_steps=0", scratch)
    print("The earlier policy on its own task:", source["final_eval"])
    task = (
        "experiment=acrobot env.wrappers=[benchmarks.learning.tasks.HeavierLink] total_steps=45000 "
        "eval.every_steps=15000 eval.greedy=false"
    )
    from_source = f"prior=checkpoint prior.path={source['run_dir']}"
    rows = {
        "from scratch": "",
        **{f"tau={tau}": f"{from_source} tau={tau}" for tau in (0.03, 0.3, 100)},
    }
    for name, overrides in rows.items():
        for seed in SEEDS:
            result = train(f"{task} {overrides} seed={seed}", scratch)
            returns = [round(entry["mean"], 1) for entry in result["evals"]]
            kl = round(result["scalars"]["policy/kl_to_prior"], 3)
            yield {"name": name, "seed": seed, "returns": returns, "kl": kl}


if __name__ == "__main__":
    logging.getLogger("softq_torch").setLevel(logging.ERROR)
    with TemporaryDirectory() as folder, (RESULTS / "prior.jsonl").open("w") as file:
        for row in prior(Path(folder)):
            print(row, flush=True)
            file.write(json.dumps(row) + "\n")
