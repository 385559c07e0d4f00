"""Write the tables and the curves of docs/benchmarks.md and the README from the raw results.

python -m benchmarks.page
"""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from pathlib import Path
from statistics import geometric_mean, mean, median

from benchmarks.figures import save_png
from benchmarks.gate.ablation import ablation
from benchmarks.learning import records
from benchmarks.learning.battery_tables import applied, battery, draw_applied, headline
from benchmarks.learning.capability_tables import (
    coverage,
    draw_search,
    goals,
    limits,
    limits_exact,
    search,
)
from benchmarks.learning.problem_tables import (
    Rows,
    games,
    going_online,
    intervals,
    offline,
    ranks,
    things,
)
from benchmarks.learning.records import Record
from benchmarks.learning.tasks import (
    MINATAR_DQN_10M,
    PENDULUM,
    STRETCH_STEPS,
    THRESHOLDS,
    TIMED,
    solving_evaluation,
)
from benchmarks.release import RELEASE
from softq_torch.reporting.plots import add_legend, draw_curves, new_figure
from softq_torch.reporting.statistics import MEDIAN

DOCS = Path(__file__).parents[1] / "docs"
TRAINERS = "softq_torch", "SB3 DQN", "SB3 PPO"


def finals(runs: Iterable[Record]) -> list[float]:
    return [run["evals"][-1]["mean"] for run in runs]


def listed(values: Iterable[float], digits: int = 0) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def cost(run: Record) -> tuple[float, float, bool]:
    """Return the seconds and steps to solve, and whether it did. An unsolved run counts whole."""
    if solving := solving_evaluation(run["env_id"], run["evals"]):
        return solving["train_seconds"], solving["step"], True
    return run["train_seconds"], run["steps"], False


def time_to_solve() -> Rows:
    return _times(TRAINERS, TIMED)


def warm() -> Rows:
    return _times(["warm", "rejax PQN"], TIMED)


def pendulum() -> Rows:
    return islice(_times(["warm", "RLtools SAC"], [PENDULUM]), 2)


def _times(names: Sequence[str], env_ids: Sequence[str]) -> Rows:
    yield "task", *names
    medians: dict[str, dict[str, float]] = {name: {} for name in names}
    for env_id in env_ids:
        cells = dict.fromkeys(names, "not run")
        for name in names:
            if runs := records.read("time_to_solve", name=name, env_id=env_id):
                seconds, steps, solved = zip(*map(cost, runs), strict=True)
                medians[name][env_id] = median(seconds)
                typical = f"{median(seconds):.1f} s, {median(steps) / 1000:.0f}k"
                cells[name] = f"{typical}, {sum(solved)} of {len(runs)}"
        yield env_id, *cells.values()
    first, *others = medians.values()
    ratios = (geometric_mean(own[task] / first[task] for task in own) for own in others)
    yield "times the first, as a geometric mean", "", *(f"**{ratio:.2f}**" for ratio in ratios)


def minatar() -> Rows:
    yield "game", "each seed", "DQN at 10M", "ratio"
    ratios = []
    for env_id, reference in MINATAR_DQN_10M.items():
        scores = finals(records.read("minatar", env_id=env_id))
        ratios.append(mean(scores) / reference)
        yield env_id, listed(scores, 1), str(reference), f"{ratios[-1]:.2f}"
    yield "index", "", "", f"**{mean(ratios):.2f}**"


def turns() -> Rows:
    yield "task", "run", "CPU µs a step", "times the first"
    for case, runs in _speed("turns").items():
        for name, run in runs.items():
            yield case, name, f"{run['microseconds']:.0f}", f"{run['ratio']:.2f}"


def released() -> Rows:
    kinds = _speed("released")
    yield "kind", *kinds
    yield "CPU µs a step", *(f"{own['microseconds']:.0f}" for own in kinds.values())
    yield f"times commit {RELEASE}'s", *(f"{own['ratio']:.2f}" for own in kinds.values())


def limit() -> Rows:
    cases = _speed("limit")
    yield "µs a step", *cases
    for row in next(iter(cases.values())):
        yield row, *(f"{case[row]:g}" for case in cases.values())


def pong() -> Rows:
    [run] = records.read("pong")
    yield "steps", *(f"{entry['step'] // 1000:,}k" for entry in run["evals"])
    yield "return", *(f"{entry['mean']:.1f}" for entry in run["evals"])


def _speed(name: str) -> Record:
    return json.loads((Path(__file__).parent / f"speed/results/{name}.json").read_text())


def _stretch_ends(run: Record) -> range:
    return range(STRETCH_STEPS, run["steps"] + 1, STRETCH_STEPS)


def markdown(rows: Rows) -> str:
    header, *body = rows
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *body))


def draw_time_to_solve() -> None:
    figure, panels = new_figure(1, 3, panel_inches=(3.3, 2.7))
    for axes, env_id in zip(panels, TIMED, strict=True):
        groups = {
            name: [
                _curve(run, "train_seconds")
                for run in records.read("time_to_solve", name=name, env_id=env_id)
            ]
            for name in (TRAINERS[0], *TRAINERS[:0:-1])  # DQN last, or its absence shifts colours
        }
        groups = {name: curves for name, curves in groups.items() if curves}
        labels = {"title": env_id, "x_label": "Seconds of training", "y_label": "Greedy return"}
        draw_curves(axes, groups, log_x=True, log_y=False, trim=MEDIAN, **labels)
        axes.axhline(THRESHOLDS[env_id], color="grey", linewidth=0.8, linestyle="--", gid="solved")
        axes.plot([], [], color="grey", linestyle=":", gid="a seed has stopped")
        axes.set_ylim(bottom=max(axes.get_ylim()[0], -520))
    add_legend(figure)
    save_png(figure, DOCS / "images/time_to_solve.png")


def draw_minatar() -> None:
    figure, panels = new_figure(1, len(MINATAR_DQN_10M), panel_inches=(2.1, 2.3))
    for axes, env_id in zip(panels, MINATAR_DQN_10M, strict=True):
        runs = records.read("minatar", env_id=env_id)
        curves = {"softq_torch": [(list(_stretch_ends(run)), run["returns"]) for run in runs]}
        game = env_id.removeprefix("MinAtar/")
        draw_curves(axes, curves, title=game, x_label="Steps", trim=MEDIAN)
        reference = MINATAR_DQN_10M[env_id]
        axes.axhline(reference, color="grey", linestyle="--", gid="DQN after 10M steps")
    panels[0].set_ylabel("Training return")
    add_legend(figure)
    save_png(figure, DOCS / "images/minatar.png")


def _curve(run: Record, x: str) -> tuple[list[float], list[float]]:
    return [entry[x] for entry in run["evals"]], [entry["mean"] for entry in run["evals"]]


def write_tables(page: Path, *tables: Callable[[], Rows]) -> None:
    text = page.read_text("utf-8")
    for table in tables:
        start = f"<!-- {table.__name__} -->\n"
        text = re.sub(rf"{start}(\|.*\n)*", start + markdown(table()), text)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    scores = ablation, applied, battery, games, minatar, pong
    logs = offline, going_online, intervals, ranks
    capabilities = coverage, limits_exact, limits, search, goals
    speeds = things, time_to_solve, warm, pendulum, turns, released, limit
    write_tables(DOCS / "benchmarks.md", *scores, *logs, *capabilities, *speeds)
    write_tables(DOCS.parent / "README.md", headline)
    draw_applied(DOCS / "images/applied.png")
    draw_time_to_solve()
    draw_minatar()
    draw_search(DOCS / "images/search.png")
