"""The battery's results, as rows for benchmarks/page.py."""

from collections.abc import Iterator, Sequence

from benchmarks.learning import records
from benchmarks.learning.battery import NOW, RULE, TASKS, scores
from benchmarks.release import RELEASE

_PEERS = {"sparse": ("PPO", "PPO"), "memory": ("stack", "stacked frames")}


def battery() -> Iterator[Sequence[str]]:
    yield "kind", "task", "steps", "target", "beside it", RELEASE, "now", "reached"
    for label, task in TASKS.items():
        now, target = scores(NOW, label), task.target
        reached = f"{sum(s >= target for s in now)} of {len(now)}" if now and target else ""
        yield (
            task.kind,
            label + " †" * task.held_out,
            f"{task.steps // 1000:,}k",
            f"{target:g}" if target else "",
            _beside(label),
            _cell(scores(RELEASE, label)),
            _cell(now),
            reached,
        )


def exploration() -> Iterator[Sequence[str]]:
    """Each run with overrides, beside the same product without them, on the same seeds."""
    yield "product", "change", "task", "with the change", "without it"
    runs = records.read("battery")
    for name, label in sorted({(run["name"], run["task"]) for run in runs if "=" in run["name"]}):
        product = RELEASE if name.startswith(RELEASE) else NOW
        changed = records.read("battery", name=name, task=label)
        plain = [
            run
            for other in changed
            for run in records.read("battery", name=product, task=label, seed=other["seed"])
        ]
        cells = (_cell(list(map(records.score, group))) for group in (changed, plain))
        yield product, f"`{name.removeprefix(RELEASE).strip()}`", label, *cells


def _beside(label: str) -> str:
    task = TASKS[label]
    if rule := scores(RULE, label):
        return f"the rule: {_cell(rule)}"
    name, words = _PEERS.get(task.kind, ("", ""))
    runs = records.read(task.kind, name=name, env_id=task.env_id) if name else []
    return f"{words}: {_cell(list(map(records.score, runs)))}" if runs else ""


def _cell(values: Sequence[float]) -> str:
    digits = (2 if abs(value) < 10 else 1 if abs(value) < 50 else 0 for value in values)
    return ", ".join(f"{v + 0:.{d}f}" for v, d in zip(values, digits, strict=True)) or "not run"
