"""The battery's results, as rows for benchmarks/page.py."""

from collections.abc import Sequence

from benchmarks.learning.battery import FROM_THE_RULE, NOW, PPO, RULE, TASKS, scores
from benchmarks.learning.problem_tables import Rows
from benchmarks.release import RELEASE


def applied() -> Rows:
    yield "task", "steps", "the rule", "PPO", "softq_torch", f"with `{FROM_THE_RULE}`"
    for label, task in TASKS.items():
        if task.rule and (ours := _latest(label)):
            rule, ppo, from_it = (_cell(scores(name, label)) for name in (RULE, PPO, FROM_THE_RULE))
            yield *_named(label), rule, ppo, ours, from_it


def battery() -> Rows:
    yield "task", "steps", "target", "each seed"
    for label, task in TASKS.items():
        if not task.rule and (ours := _latest(label)):
            yield *_named(label), f"{task.target:,g}" if task.target else "", ours


def _latest(label: str) -> str | None:
    if now := scores(NOW, label):
        return _cell(now)
    return f"{_cell(released)} ‡" if (released := scores(RELEASE, label)) else None


def _named(label: str) -> tuple[str, str]:
    return label + " †" * TASKS[label].held_out, f"{TASKS[label].steps // 1000:,}k"


def _cell(values: Sequence[float]) -> str:
    digits = (2 if abs(value) < 10 else 1 if abs(value) < 50 else 0 for value in values)
    return "; ".join(f"{v + 0:,.{d}f}" for v, d in zip(values, digits, strict=True)) or "–"
