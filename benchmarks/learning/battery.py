"""Every kind of task that the product claims, each beside the rule that it has to beat.

    python -m benchmarks.learning.battery screen               # half an hour on one core
    python -m benchmarks.learning.battery full --seeds 1 2 3
    python -m benchmarks.learning.battery screen --only Tank --with behavior.max_hold=1

Runs that results/battery.jsonl already has are skipped: delete their lines to measure afresh.
"""

import argparse
import re
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from benchmarks import release
from benchmarks.learning import applied_envs as applied
from benchmarks.learning import job_shop as shop
from benchmarks.learning import operations_envs as operations
from benchmarks.learning import records

NOW, RULE, PPO, FROM_THE_RULE = "now", "rule", "PPO", "prior=rule"
FIRST_TUNING_SEED = 100


class Task(NamedTuple):
    kind: str
    env_id: str
    steps: int
    target: float | None = None
    episodes: int = 100  # of the last policy, and of the rule
    overrides: str = ""
    rule: applied.Rule | None = None
    screens: bool = False  # it is in the short tier
    paired: bool = False  # the policy is scored on the rule's own episodes
    held_out: bool = False  # no setting or mechanism may be chosen by its score


_HARD, _APPLIED = "benchmarks.learning.hard_envs:", "benchmarks.learning.applied_envs:"
_SHOP, _OPERATIONS = "benchmarks.learning.job_shop:", "benchmarks.learning.operations_envs:"
_GYM, _OR = "popgym:popgym-", "or_gymnasium:"
_SPARSE, _MEMORY, _MINATAR = "experiment=sparse", "experiment=memory", "experiment=minatar"
_FEW, _STOCK = "experiment=few_steps", "gym_invmgmt:GymInvMgmt/"

# fmt: off
TASKS = {
    "CartPole": Task("classic", "CartPole-v1", 300_000, 475, 20, screens=True),
    "Acrobot": Task("classic", "Acrobot-v1", 300_000, -100, 20, screens=True, held_out=True),
    "MountainCar": Task("classic", "MountainCar-v0", 300_000, -110, 20, screens=True),
    "LunarLander": Task("classic", "LunarLander-v3", 300_000, 200, 20, screens=True),

    "Bin packing": Task("applied", f"{_OR}BinPacking-v0", 200_000, -20,
                        rule=applied.best_fit, paired=True, screens=True),
    "Supply chain": Task("applied", f"{_OR}InvManagement-v1", 200_000, 385,
                         rule=applied.base_stocks, screens=True),
    "Supply chain, longer": Task("applied", f"{_OR}InvManagement-v1", 300_000, episodes=1000,
                                 rule=applied.base_stocks, paired=True),
    "Serial chain": Task("applied", f"{_STOCK}Serial-v0", 1_000_000,
                         rule=applied.reorder_points, paired=True),
    "Stock network": Task("applied", f"{_STOCK}MultiEchelon-v0", 1_000_000,
                          rule=applied.reorder_points, paired=True),
    "Tank": Task("applied", f"{_APPLIED}Tank-v0", 150_000, -390, 20,
                 rule=applied.fill_to_the_mark, paired=True, screens=True),
    "Backorders": Task("applied", f"{_APPLIED}Backorders-v0", 150_000, -4250,
                       rule=applied.base_stock, paired=True),
    "WaterTower": Task("applied", f"{_APPLIED}WaterTower-v0", 300_000,
                       rule=applied.pump_when_cheap, paired=True),
    "Perishables": Task("applied", f"{_OPERATIONS}Perishables-v0", 100_000, episodes=200,
                        rule=operations.top_up, paired=True, held_out=True),
    "Queues": Task("applied", f"{_OPERATIONS}Queues-v0", 100_000,
                   rule=operations.c_mu, paired=True, held_out=True),
    "Seats": Task("applied", f"{_OPERATIONS}Seats-v0", 100_000, episodes=1000,
                  rule=operations.run_out_price, paired=True, held_out=True),
    "Newsvendor": Task("applied", f"{_OR}Newsvendor-v0", 500_000, episodes=1000,
                       rule=applied.order_up_to, paired=True, screens=True),
    "Knapsack": Task("applied", f"{_APPLIED}FreshKnapsack-v0", 300_000, 1513,
                     rule=applied.densest_item, held_out=True),
    "Tour": Task("applied", f"{_APPLIED}Tour-v0", 500_000, -3.95, 1000, rule=applied.nearest_city),
    "Job shop ft06": Task("applied", f"{_SHOP}ft06-v0", 300_000, episodes=1, rule=shop.best_rule),
    "Job shop la01": Task("applied", f"{_SHOP}la01-v0", 300_000, episodes=1, rule=shop.best_rule,
                          held_out=True),
    "Blackjack": Task("applied", "Blackjack-v1", 200_000, episodes=20_000,
                      rule=applied.basic_strategy, screens=True, held_out=True),
    "One input of 80": Task("applied", f"{_HARD}NoisyTable-v0", 100_000, 9, screens=True),

    "DeepSea 20": Task("sparse", f"{_HARD}DeepSea20-v0", 100_000, 0.9, 100, _SPARSE, screens=True),
    "DeepSea 30": Task("sparse", f"{_HARD}DeepSea30-v0", 300_000, 0.9, 100, _SPARSE),
    "DeepSea 20 with noise": Task("sparse", f"{_HARD}NoisySea20-v0", 100_000, 0.9, 100, _SPARSE,
                                  held_out=True),
    "Swing-up": Task("sparse", f"{_HARD}Swingup-v0", 500_000, 100, 20, _SPARSE, screens=True),
    "UmbrellaChain": Task("sparse", f"{_HARD}Umbrella20-v0", 200_000, 0.95, 1000, _SPARSE,
                          screens=True),
    "MountainCar, sparse": Task("sparse", "MountainCar-v0", 100_000, -110, 100, _SPARSE),
    "MountainCarContinuous": Task("sparse", "MountainCarContinuous-v0", 100_000, 90, 20,
                                  f"{_SPARSE} env.action_bins=3", screens=True, held_out=True),
    "DoorKey-8x8": Task("sparse", "MiniGrid-DoorKey-8x8-v0", 200_000, 0.9, 50, screens=True),
    "KeyCorridorS3R2": Task("sparse", "MiniGrid-KeyCorridorS3R2-v0", 200_000, 0.8, 50,
                            screens=True),
    "LavaCrossingS9N1": Task("sparse", "MiniGrid-LavaCrossingS9N1-v0", 500_000, 0.8, 50,
                             held_out=True),
    "MultiRoom-N4-S5": Task("sparse", "MiniGrid-MultiRoom-N4-S5-v0", 1_000_000, 0.5, 50),

    "PositionOnlyCartPole": Task("memory", f"{_GYM}PositionOnlyCartPoleEasy-v0", 100_000, 0.95,
                                 100, _MEMORY, screens=True),
    "RepeatPrevious": Task("memory", f"{_GYM}RepeatPreviousEasy-v0", 300_000, 0.95, 100, _MEMORY,
                           screens=True),
    "RepeatFirst": Task("memory", f"{_GYM}RepeatFirstEasy-v0", 500_000, 0.95, 100, _MEMORY,
                        held_out=True),
    "CountRecall": Task("memory", f"{_GYM}CountRecallEasy-v0", 1_000_000, 0.5, 100, _MEMORY),
    "MemoryChain 30": Task("memory", f"{_HARD}MemoryChain30-v0", 500_000, 0.9, 100, _MEMORY,
                           screens=True),

    "LunarLanderContinuous": Task("control", "LunarLanderContinuous-v3", 300_000, 250, 20,
                                  screens=True),
    "BipedalWalker": Task("control", "BipedalWalker-v3", 500_000, 300, 20, held_out=True),
    "Hopper": Task("control", "Hopper-v5", 500_000, 2500, 20, screens=True),
    "HalfCheetah": Task("control", "HalfCheetah-v5", 1_000_000, 11_300, 10),
    "Walker2d": Task("control", "Walker2d-v5", 1_000_000, 4500, 20),
    "Ant": Task("control", "Ant-v5", 1_000_000, 5700, 20, held_out=True),
    "Humanoid": Task("control", "Humanoid-v5", 1_000_000, 4800, 20, held_out=True),

    "LunarLander, few steps": Task("few steps", "LunarLander-v3", 40_000, 200, 20, _FEW),
    "Hopper, few steps": Task("few steps", "Hopper-v5", 100_000, 2200, 20, _FEW),
    "HalfCheetah, few steps": Task("few steps", "HalfCheetah-v5", 100_000, 6200, 10, _FEW,
                                   held_out=True),

    "Breakout": Task("MinAtar", "MinAtar/Breakout-v1", 200_000, None, 50, _MINATAR, screens=True),
    "Asterix": Task("MinAtar", "MinAtar/Asterix-v1", 200_000, None, 50, _MINATAR,
                    screens=True, held_out=True),
    "SpaceInvaders": Task("MinAtar", "MinAtar/SpaceInvaders-v1", 200_000, None, 50, _MINATAR),
}
# fmt: on


def scores(name: str, label: str, tuning: bool = False) -> list[float]:
    """Return each stored seed's score. ``name`` is the product's, or its overrides."""
    runs = records.read("battery", name=name, task=label)
    return [records.score(run) for run in runs if (run["seed"] >= FIRST_TUNING_SEED) == tuning]


def run(label: str, seed: int, released: bool, more: Sequence[str]) -> None:
    task = TASKS[label]
    name = " ".join([release.RELEASE] * released + list(more)) or NOW
    if not records.read("battery", name=name, task=label, seed=seed):
        budget = f"total_steps={task.steps}", f"eval.episodes={task.episodes}", f"seed={seed}"
        saving = "checkpoint.every_steps=0", "checkpoint.replay=false"
        arguments = task.env_id, *task.overrides.split(), *budget, *saving, *more
        arguments += ("--paired",) * task.paired
        if task.rule and FROM_THE_RULE in more:
            arguments += (f"prior.function={task.rule.__module__}.{task.rule.__name__}",)
        result = release.result_of("benchmarks.learning.once", *arguments, released=released)
        records.append("battery", name, result, task=label)
    if task.rule and not scores(RULE, label):
        mean = applied.rule_return(task.env_id, task.rule, task.episodes)
        evals = [{"step": 0, "train_seconds": 0, "mean": mean}]
        result = {"env_id": task.env_id, "seed": 0, "steps": 0, "train_seconds": 0, "evals": evals}
        records.append("battery", RULE, result, task=label)
    beside = f"the rule has {scores(RULE, label)[0]}" if task.rule else f"target {task.target}"
    print(
        f"{label}, {name}: {scores(name, label, seed >= FIRST_TUNING_SEED)}; {beside}", flush=True
    )


def run_ppo(label: str, seed: int) -> None:
    task = TASKS[label]
    if not records.read("battery", name=PPO, task=label, seed=seed):
        arguments = task.env_id, *map(str, (task.steps, task.episodes, seed))
        result = release.result_of("benchmarks.learning.untuned_ppo", *arguments)
        records.append("battery", PPO, result, task=label)
    print(f"{label}, {PPO}: {scores(PPO, label)}; the steps are {task.steps}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tier", choices=["screen", "full"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1], help="tune on 100 and up")
    parser.add_argument("--only", default="", help="a pattern to find in 'KIND TASK'")
    parser.add_argument("--released", action="store_true", help=f"run commit {release.RELEASE}")
    parser.add_argument("--ppo", action="store_true", help="run untuned PPO")
    parser.add_argument("--with", dest="more", nargs="+", default=[], help="overrides to ablate")
    chosen = parser.parse_args()
    for seed, (label, task) in product(chosen.seeds, TASKS.items()):
        if re.search(chosen.only, f"{task.kind} {label}") and (
            task.screens or chosen.tier == "full"
        ):
            if chosen.ppo:
                run_ppo(label, seed)
            else:
                run(label, seed, chosen.released, chosen.more)


if __name__ == "__main__":
    main()
