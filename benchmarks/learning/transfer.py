"""The tables of docs/priors.md and docs/offline.md.

python -m benchmarks.learning.transfer prior|offline
"""

import json
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import numpy as np

import softq_torch
from benchmarks.learning.records import RESULTS
from softq_torch.evaluate import EvaluateArguments, evaluate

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


def offline(scratch: Path) -> Iterator[Row]:
    """Record a briefly trained CartPole policy that acts at random 40% of the time."""
    source, data = (
        train("total_steps=6000 seed=0 eval.every_steps=0", scratch),
        scratch / "data.npz",
    )
    evaluate(EvaluateArguments(run=source["run_dir"], episodes=200, epsilon=0.4, record=data))
    with np.load(data) as stored:
        lengths, rewards = stored["episode_lengths"], stored["rewards"]
    yield {
        "name": "data",
        "steps": len(rewards),
        "mean": round(float(rewards.sum()) / len(lengths), 1),
    }
    task = f"learner=offline dataset={data} env.id=CartPole-v1 total_steps=3e5 eval.every_steps=0"
    rows = {
        "cloning alone": "prior=cloned tau=1e4",
        **{
            f"{target} tau={tau}": f"prior=cloned target={target} tau={tau}"
            for target in ("one_step", "soft_q_lambda")
            for tau in (0.1, 1)
        },
    }
    for name, overrides in rows.items():
        for seed in SEEDS:
            score = train(f"{task} {overrides} seed={seed}", scratch)["final_eval"]
            yield {"name": name, "seed": seed, "mean": round(score["mean"], 1)}


if __name__ == "__main__":
    logging.getLogger("softq_torch").setLevel(logging.ERROR)
    study = {"prior": prior, "offline": offline}[sys.argv[1]]
    with TemporaryDirectory() as folder, (RESULTS / f"{sys.argv[1]}.jsonl").open("w") as file:
        for row in study(Path(folder)):
            print(row, flush=True)
            file.write(json.dumps(row) + "\n")
