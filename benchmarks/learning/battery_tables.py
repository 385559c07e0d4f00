"""The battery's results, as rows for benchmarks/page.py."""

from collections.abc import Sequence
from pathlib import Path
from statistics import median

from benchmarks.figures import save_png
from benchmarks.learning.battery import FROM_THE_RULE, NOW, PPO, RULE, TASKS, scores
from benchmarks.learning.problem_tables import Rows
from benchmarks.release import RELEASE
from softq_torch.reporting.plots import new_figure

_FEWEST_SEEDS = 3


def applied() -> Rows:
    yield "task", "steps", "the rule", "PPO", "softq_torch", f"with `{FROM_THE_RULE}`"
    for label, task in TASKS.items():
        if task.rule and (ours := _latest(label)):
            rule, ppo, from_it = (_cell(scores(name, label)) for name in (RULE, PPO, FROM_THE_RULE))
            yield *_named(label), rule, ppo, ours, from_it


def headline() -> Rows:
    yield "task", "steps", "the rule", "softq_torch: median (range)", "from the rule, one seed"
    for label in _well_measured():
        own = scores(NOW, label)
        ours = f"{_cell([median(own)])} ({_cell([min(own)])} to {_cell([max(own)])})"
        yield *_named(label), _cell(scores(RULE, label)), ours, _cell(scores(FROM_THE_RULE, label))


def draw_applied(path: Path) -> None:
    figure, [axes] = new_figure(1, 1, panel_inches=(7.5, 3.0))
    labels = _well_measured()
    for name, legend, shift in (NOW, "from scratch", -0.14), (FROM_THE_RULE, "from the rule", 0.14):
        points = [
            (100 * (score - rule) / abs(rule), place + shift)
            for place, label in enumerate(labels)
            for rule in scores(RULE, label)
            for score in scores(name, label)
        ]
        axes.plot(*zip(*points, strict=True), "o", alpha=0.75, label=legend)
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.set_yticks(range(len(labels)), labels)
    axes.invert_yaxis()
    axes.set_xlabel("Gain over the rule, in % (a point for each seed)")
    axes.legend()
    save_png(figure, path)


def _well_measured() -> list[str]:
    return [k for k, task in TASKS.items() if task.rule and len(scores(NOW, k)) >= _FEWEST_SEEDS]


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
