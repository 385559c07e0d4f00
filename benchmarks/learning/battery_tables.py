"""The battery's results, as rows for benchmarks/page.py."""

from collections.abc import Sequence

from benchmarks.learning.battery import NOW, PPO, RULE, TASKS, scores
from benchmarks.learning.problem_tables import Rows


def applied() -> Rows:
    yield "task", "steps", "the rule", "PPO", "softq_torch"
    for label, task in TASKS.items():
        if task.rule and scores(NOW, label):
            yield *_named(label), *(_cell(scores(name, label)) for name in (RULE, PPO, NOW))


def battery() -> Rows:
    yield "task", "steps", "target", "each seed"
    for label, task in TASKS.items():
        if not task.rule and (now := scores(NOW, label)):
            yield *_named(label), f"{task.target:,g}" if task.target else "", _cell(now)


def _named(label: str) -> tuple[str, str]:
    return label + " †" * TASKS[label].held_out, f"{TASKS[label].steps // 1000:,}k"


def _cell(values: Sequence[float]) -> str:
    digits = (2 if abs(value) < 10 else 1 if abs(value) < 50 else 0 for value in values)
    return "; ".join(f"{v + 0:,.{d}f}" for v, d in zip(values, digits, strict=True)) or "not run"
