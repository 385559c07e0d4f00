"""How far a step is from the raw env's time plus the update's FLOPs at this core's matrix speed.

python -m benchmarks.speed.limit
"""

import json
import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch.utils.flop_counter import FlopCounterMode

from softq_torch.config.job import compose_job
from softq_torch.launch.components import build_parts
from softq_torch.launch.envs import build_recipe
from softq_torch.learners import ReplayLearner
from softq_torch.learners.base import Components
from softq_torch.plan.making import make_plan
from softq_torch.programs.program import Mode
from softq_torch.support.components import construct

CASES = {
    "default, compiled": ["compile=true"],
    "`experiment=minatar`": ["experiment=minatar", "precision=fp32", "learner.warmup_steps=500"],
}
UPDATE_EVERY_STEPS = 32


def warm_learner(
    overrides: list[str], resources: ExitStack, **changes: Any
) -> tuple[ReplayLearner, Components]:
    config = (job := compose_job(overrides)).config()
    parts = replace(build_parts(make_plan(job, config, build_recipe(config)), resources), **changes)
    learner = construct(config.learner, ReplayLearner, "learner", parts=parts)
    while learner.updates < 5:
        learner.advance()
    return learner, parts


def microseconds(work: Callable[[], Any], calls: int) -> float:
    start = time.process_time()
    for _ in range(calls):
        work()
    return (time.process_time() - start) / calls * 1e6


def measure(overrides: list[str], resources: ExitStack) -> dict[str, float]:
    eager, parts = warm_learner(overrides, resources, mode=Mode.EAGER)
    with FlopCounterMode(display=False) as counter:
        eager.update(*eager.sampler.draw(eager.policy.device), eager.steps, eager.progress)
    assert parts.collector is not None
    env = parts.collector.envs.recipe.make().unwrapped
    env.reset(seed=0)
    learner, matrix = warm_learner(overrides, resources)[0], torch.rand(512, 512)

    def raw_step() -> None:
        if env.step(int(env.np_random.random() * 2))[2]:
            env.reset()

    turns = []
    for _ in range(7):
        per_flop, before = microseconds(lambda: matrix @ matrix, 10) / (2 * 512**3), learner.steps
        whole = microseconds(learner.advance, 40) * 40 / (learner.steps - before)
        arithmetic = per_flop * counter.get_total_flops() / UPDATE_EVERY_STEPS
        raw = microseconds(raw_step, 3000)
        turns.append((raw, arithmetic, whole, whole / (raw + arithmetic)))
    names = "the raw env", "the update's FLOPs", "the trainer", "times the limit"
    return {name: round(statistics.median(t[i] for t in turns), 1) for i, name in enumerate(names)}


if __name__ == "__main__":
    torch.set_num_threads(1)
    with ExitStack() as stack:
        results = json.dumps({name: measure(case, stack) for name, case in CASES.items()}, indent=1)
    (Path(__file__).with_name("results") / "limit.json").write_text(results + "\n")
    print(results)
