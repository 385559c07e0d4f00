"""Play the gate's tasks without each of the default's rules that has a key.

    python -m benchmarks.gate.ablation --seeds 1 2
    python -m benchmarks.gate.ablation --rules Muon --tasks LunarLander Tour --seeds 1 2 3

Every run has the long horizon alone, so that a race hides no loss. Runs that ablation.jsonl
already has are skipped: delete it after a change to learning.
"""

import argparse
import json
import logging
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory

from benchmarks.gate.once import score
from benchmarks.gate.tasks import TASKS

STORED = Path(__file__).with_name("ablation.jsonl")
CHEAP_TASKS = ["MountainCar", "Tank", "Pendulum"]
NONE = "none"
WITHOUT = {
    NONE: "",
    "Duelling head": "network.head=plain",
    "Muon": "learner.optimizer=adam",
    "Gradient clipping": "learner.max_grad_norm=null",
    "Falling rate": "learner.final_lr_fraction=1",
    "Weight averaging": "learner.average_rate=1",
    "Warm-up": "learner.warmup_steps=0",
    "Recency": "learner.recency=0",
    "Prioritised errors": "learner.prioritize=false",
    "Standardised inputs": "network.normalize_observations=false",
    "Input gates": "network.gate_inputs=false",
    "Adaptive scale": "network.scale_values=false",
    "Automatic τ": "auto_tau.max=0.01",
    "KL refund": "auto_tau.charge_kl=true",
    "Held actions": "behavior.max_hold=1",
    "Shortening holds": "behavior.exponent_start=null",
    "Spread of ε": "behavior.spread=0",
    "Presets": "experiment=none",
}


def stored(rule: str, task: str) -> dict[int, float]:
    runs = map(json.loads, STORED.read_text("utf-8").splitlines() if STORED.exists() else [])
    return {own["seed"]: own["score"] for own in runs if (own["rule"], own["task"]) == (rule, task)}


def play(rule: str, task: str, seed: int) -> None:
    overrides = ["eval.episodes=0", *WITHOUT[rule].split()]  # with no evaluation, none is raced
    with TemporaryDirectory() as folder:
        found = round(score(TASKS[task], seed, overrides, Path(folder)), 3)
    with STORED.open("a", encoding="utf-8") as file:
        print(json.dumps({"rule": rule, "task": task, "seed": seed, "score": found}), file=file)


def ablation() -> Iterator[Sequence[str]]:
    """A mean is bold if each of its seeds is below each of the default's."""
    tasks = [task for task in TASKS if stored(NONE, task)]
    yield "the rule that is off", *tasks
    for rule in WITHOUT:
        if any(cells := [_cell(rule, task) for task in tasks]):
            yield rule, *cells


def _cell(rule: str, task: str) -> str:
    if not (scores := stored(rule, task).values()):
        return ""
    text = f"{mean(scores):,.{0 if abs(mean(scores)) > 50 else 2}f}"
    return f"**{text}**" if max(scores) < min(stored(NONE, task).values()) else text


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rules", nargs="+", choices=WITHOUT, default=list(WITHOUT))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=CHEAP_TASKS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    options = parser.parse_args()
    logging.getLogger("softq_torch").setLevel(logging.ERROR)
    for seed, rule, task in product(options.seeds, [NONE, *options.rules], options.tasks):
        if seed not in stored(rule, task):
            play(rule, task, seed)
    for row in ablation():
        print(*row, sep=" | ")


if __name__ == "__main__":
    main()
