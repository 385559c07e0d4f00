"""The tables of docs/priors.md and docs/offline.md.

python -m benchmarks.learning.transfer prior|offline
"""

import io
import json
import logging
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import numpy as np
import torch

import softq_torch
from benchmarks.learning.records import RESULTS
from softq_torch.evaluate import EvaluateArguments, evaluate

SEEDS = 1, 2, 3
OFFLINE_SEEDS = 1, 2, 3, 4, 5
# How the policy that logs the data is trained, and its chance of a random action.
MEDIOCRE = {
    "CartPole-v1": ("total_steps=6000", 0.4),
    "LunarLander-v3": ("experiment=lunarlander total_steps=40000", 0.3),
}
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


def record_mediocre(env_id: str, scratch: Path) -> Path:
    """Record a briefly trained policy that often acts at random."""
    overrides, epsilon = MEDIOCRE[env_id]
    source = train(f"{overrides} seed=0 eval.every_steps=0 eval.episodes=1", scratch)
    data = scratch / f"{env_id}.npz"
    evaluate(EvaluateArguments(run=source["run_dir"], episodes=200, epsilon=epsilon, record=data))
    return data


def with_cloning(run_dir: str, episodes: int) -> Iterator[Row]:
    """Score a run's policy, and its cloned prior alone, from the same starts."""
    checkpoint = torch.load(Path(run_dir, "checkpoints", "last.pt"))
    # A threshold of 1 leaves only the prior's likeliest action, whatever Q is.
    checkpoint["policy"]["weights"]["prior.threshold"].fill_(1)
    torch.save(checkpoint, clone := Path(run_dir, "checkpoints", "clone.pt"))
    for name, run in ("cloning", str(clone)), ("default", run_dir):
        with redirect_stdout(io.StringIO()) as printed:
            evaluate(EvaluateArguments(run=run, episodes=episodes))
        score = json.loads(printed.getvalue())
        yield {"name": name, "mean": round(score["mean"], 1), "std": round(score["std"], 1)}


def offline(scratch: Path) -> Iterator[Row]:
    """Compare the default of ``learner=offline`` with cloning, on the same data and seeds."""
    for env_id in MEDIOCRE:
        data = record_mediocre(env_id, scratch)
        with np.load(data) as stored:
            lengths, rewards = stored["episode_lengths"], stored["rewards"]
        mean = round(float(rewards.sum()) / len(lengths), 1)
        yield {"env_id": env_id, "name": "data", "steps": len(rewards), "mean": mean}
        task = f"learner=offline dataset={data} env.id={env_id} eval.every_steps=0"
        for seed in OFFLINE_SEEDS:
            run_dir = train(f"{task} total_steps=3e5 eval.episodes=1 seed={seed}", scratch)[
                "run_dir"
            ]
            for row in with_cloning(run_dir, episodes=50):
                yield {"env_id": env_id, "seed": seed, **row}


if __name__ == "__main__":
    logging.getLogger("softq_torch").setLevel(logging.ERROR)
    study = {"prior": prior, "offline": offline}[sys.argv[1]]
    with TemporaryDirectory() as folder, (RESULTS / f"{sys.argv[1]}.jsonl").open("w") as file:
        for row in study(Path(folder)):
            print(row, flush=True)
            file.write(json.dumps(row) + "\n")
