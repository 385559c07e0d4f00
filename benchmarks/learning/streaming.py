"""Measure the online learner, for docs/online.md: ``python -m benchmarks.learning.streaming PART``.

Times are CPU seconds of this process, so other work on the machine hardly moves them.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

import softq_torch
from benchmarks.learning.tasks import EVAL_EVERY_STEPS, solving_evaluation
from softq_torch.config.job import compose_job
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.tabular import FiniteMDP, evaluate_policy, soft_value_iteration

RESULTS = Path(__file__).parent / "results"
TOY_TEXT = "FrozenLake-v1", "CliffWalking-v1", "Taxi-v4"
Row = dict[str, Any]


def cartpole(seeds: Sequence[int]) -> Iterator[Row]:
    """Train the preset until it is solved, or for 300k steps."""
    for seed in seeds:
        evals: list[dict[str, float]] = []

        def unsolved(scalars: dict[str, float], evals: list[dict[str, float]] = evals) -> bool:
            if "eval/mean_return" in scalars:
                evals.append({"step": scalars["step"], "mean": scalars["eval/mean_return"]})
            return solving_evaluation("CartPole-v1", evals) is None

        overrides = f"total_steps=300000 eval.every_steps={EVAL_EVERY_STEPS} seed={seed}"
        _, row = _train(f"experiment=online_cartpole {overrides}", unsolved)
        yield row | {"solved": solving_evaluation("CartPole-v1", evals)}


def tables(seeds: Sequence[int]) -> Iterator[Row]:
    """Score each table's greedy policy exactly: its discounted return, beside the best one."""
    gamma = compose_job(["network=table"]).config().gamma
    for env_id in TOY_TEXT:
        with EnvRecipe(env_id).make() as env:
            mdp, mask_of = FiniteMDP.from_env(env), getattr(env.unwrapped, "action_mask", None)
        best = mdp.start @ soft_value_iteration(mdp, gamma, 0.0).max(-1)
        for seed in seeds:
            overrides = f"network=table env.id={env_id} eval.every_steps=0 seed={seed}"
            policy, row = _train(f"learner=online {overrides}")
            actions = [policy.act(s, mask=mask_of and mask_of(s)) for s in range(mdp.shape[0])]
            greedy = torch.eye(mdp.shape[1])[actions].numpy()
            value = mdp.start @ (greedy * evaluate_policy(mdp, greedy, gamma)).sum(-1)
            yield row | {"gamma": gamma, "value": round(value, 4), "best_value": round(best, 4)}


def _train(
    overrides: str, callback: Callable[[dict[str, float]], bool] | None = None
) -> tuple[softq_torch.Policy, Row]:
    start = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        policy, result = softq_torch.fit(
            None, [*overrides.split(), f"hydra.run.dir={folder}"], callback
        )
    evals = {each["step"]: round(each["mean"], 2) for each in result["evals"]}
    seconds = round(time.process_time() - start)
    return policy, {"overrides": overrides, "evals": evals, "cpu_seconds": seconds}


def main() -> None:
    parts = {part.__name__: part for part in (cartpole, tables)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2, 3, 4])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    RESULTS.mkdir(exist_ok=True)
    for name in arguments.parts:
        with (RESULTS / f"streaming_{name}.jsonl").open("w") as file:
            for row in parts[name](arguments.seeds):
                print(json.dumps(row), file=file, flush=True)
                print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
