"""Write the tables and the curves of docs/benchmarks.md from the raw results.

python -m benchmarks.page
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from statistics import geometric_mean, mean, median

from benchmarks.learning import records
from benchmarks.learning.records import Record
from benchmarks.learning.tasks import (
    ABLATION_STEPS,
    ABLATIONS,
    BY_ID_ALONE,
    LEVERS,
    MEMORY,
    MINATAR_DQN_10M,
    PIXEL_ABLATIONS,
    REWARD_SCALES,
    SET_ASIDE,
    SPARSE,
    STRETCH_STEPS,
    THRESHOLDS,
    TRACE_TARGETS,
    TRACES,
    Task,
    solving_evaluation,
)
from softq_torch.reporting.plots import add_legend, draw_curves, new_figure, save_png
from softq_torch.reporting.statistics import MEDIAN

DOCS = Path(__file__).parents[1] / "docs"
TRAINERS = "softq_torch", "SB3 DQN", "SB3 PPO"
Rows = Iterator[Sequence[str]]  # the first is the header


def finals(runs: Iterable[Record]) -> list[float]:
    return [run["evals"][-1]["mean"] for run in runs]


def listed(values: Iterable[float], digits: int = 0) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def cost(run: Record) -> tuple[float, float, bool]:
    """Return the seconds and steps to solve, and whether it did. An unsolved run counts whole."""
    if solving := solving_evaluation(run["env_id"], run["evals"]):
        return solving["train_seconds"], solving["step"], True
    return run["train_seconds"], run["steps"], False


def first_run() -> Rows:
    yield "trainer", "steps", "final return of each seed", "median seconds", "peak memory"
    for name in TRAINERS[:2]:
        runs = records.read("first_run", name=name)
        peak = max(max(run.get("megabytes", [0])) for run in runs)
        seconds = f"{median(run['train_seconds'] for run in runs):.1f}"
        steps = f"{runs[0]['steps'] // 1000}k"
        yield name, steps, listed(finals(runs)), seconds, f"{peak} MB" if peak else ""


def one_default() -> Rows:
    yield "task", "threshold", "above it", "final return of each seed", "runs with a warning"
    tasks = {env_id: records.read("one_default", env_id=env_id) for env_id in THRESHOLDS}
    for name, runs in (tasks | {"`experiment=lunarlander`": records.read("lunarlander")}).items():
        threshold, scores = THRESHOLDS[runs[0]["env_id"]], finals(runs)
        above = f"{sum(score >= threshold for score in scores)} of {len(runs)}"
        warned = sum("warnings" in run for run in runs)
        yield name, f"{threshold:.0f}", above, listed(scores), str(warned)


def reward_scale() -> Rows:
    names = (f"×{scale}" for scale in REWARD_SCALES)
    return _reliability(
        {f"CartPole-v1, rewards {n}": records.read("reward_scale", name=n) for n in names}
    )


def levers() -> Rows:
    return _reliability(
        {f"{env_id}, `{row}`": records.read("levers", name=row) for row, env_id in LEVERS.items()}
    )


def _reliability(tasks: Mapping[str, Sequence[Record]]) -> Rows:
    yield "task", "threshold", "solved and still there", "solved at step", "final return"
    for name, runs in tasks.items():
        threshold, costs = THRESHOLDS[runs[0]["env_id"]], list(map(cost, runs))
        held = sum(
            c[2] and final >= threshold for c, final in zip(costs, finals(runs), strict=True)
        )
        steps = ", ".join(
            f"{steps // 1000:.0f}k" if solved else "never" for _, steps, solved in costs
        )
        yield name, f"{threshold:.0f}", f"{held} of {len(runs)}", steps, listed(finals(runs))


def time_to_solve() -> Rows:
    return _times(["softq_torch", "release", *TRAINERS[1:]], list(THRESHOLDS))


def warm() -> Rows:
    return _times(["warm", "rejax PQN"], list(THRESHOLDS)[:3])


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


def ablation() -> Rows:
    yield "override", *ABLATION_STEPS
    for row in ABLATIONS:
        scores = (
            finals(records.read("ablation", name=row, env_id=env_id)) for env_id in ABLATION_STEPS
        )
        yield f"`{row}`", *(f"**{mean(seeds):.0f}** ({listed(seeds)})" for seeds in scores)


def minatar() -> Rows:
    yield "game", "each seed", "mean", "DQN at 10M", "ratio"
    ratios = []
    for env_id, reference in MINATAR_DQN_10M.items():
        scores = finals(records.read("minatar", env_id=env_id))
        ratios.append(mean(scores) / reference)
        yield env_id, listed(scores, 1), f"{mean(scores):.1f}", str(reference), f"{ratios[-1]:.2f}"
    yield "index", "", "", "", f"**{mean(ratios):.2f}**"


def pixels() -> Rows:
    yield "override", "mean", "each seed", "median seconds"
    for row in PIXEL_ABLATIONS:
        runs = records.read("pixels", name=row)
        seconds = median(run["train_seconds"] for run in runs)
        yield f"`{row}`", f"**{mean(finals(runs)):.1f}**", listed(finals(runs), 1), f"{seconds:.0f}"


def turns() -> Rows:
    yield "run", "CPU µs a step", "the release's", "speed against it"
    for case, runs in _speed("turns").items():
        released = runs.pop("release")["microseconds"]
        for name, run in runs.items():
            yield (
                f"{case}, {name}",
                f"{run['microseconds']:.0f}",
                f"{released:.0f}",
                f"**{run['ratio']:.2f}×**",
            )


def limit() -> Rows:
    cases = _speed("limit")
    yield "µs a step", *cases
    for row in next(iter(cases.values())):
        yield row, *(f"{case[row]:g}" for case in cases.values())


def pong() -> Rows:
    [run] = records.read("pong")
    yield "steps", *(f"{entry['step'] // 1000:,}k" for entry in run["evals"])
    yield "return", *(f"{entry['mean']:.1f}" for entry in run["evals"])


def _scores(suite: str, name: str, task: Task) -> list[float]:
    runs = records.read(suite, name=name, env_id=task.env_id)
    return [run.get("success_rate", run["evals"][-1]["mean"]) for run in runs]


def _against_targets(
    suite: str, name: str, tasks: Mapping[str, Task], others: Mapping[str, str]
) -> Rows:
    def cell(scores: Sequence[float]) -> str:
        return ", ".join(f"{score + 0:.{2 * (abs(score) < 20)}f}" for score in scores) or "not run"

    yield "task", "steps", "target", "reached", "each seed", *others.values()
    for label, task in tasks.items():
        scores = _scores(suite, name, task)
        reached = f"{sum(score >= task.target for score in scores)} of {len(scores)}"
        beside = (cell(_scores(suite, other, task)) for other in others)
        yield label, f"{task.steps // 1000:,}k", f"{task.target:g}", reached, cell(scores), *beside


def sparse() -> Rows:
    return _against_targets("sparse", "preset", SPARSE, {"PPO": "PPO", "release": "the release"})


def set_aside() -> Rows:
    return _against_targets("sparse", "preset", SET_ASIDE, {})


def by_id_alone() -> Rows:
    return _against_targets("sparse", "default", BY_ID_ALONE, {})


def traces() -> Rows:
    yield "task", "steps", *(f"`{target}`" for target in TRACE_TARGETS)
    for label, task in TRACES.items():
        cells = (listed(_scores("traces", target, task), 2) for target in TRACE_TARGETS)
        yield label, f"{task.steps // 1000}k", *cells


def memory() -> Rows:
    return _against_targets("memory", "preset", MEMORY, {"stack": "`env.frame_stack=4`"})


def memory_time() -> Rows:
    yield "trainer", "seconds to solve", "steps", "solved"
    for name, label in ("timed", "`experiment=memory`"), ("RecurrentPPO", "RecurrentPPO"):
        seconds, steps, solved = zip(*map(cost, records.read("memory", name=name)), strict=True)
        thousands = ", ".join(f"{count // 1000:.0f}k" for count in steps)
        yield label, listed(seconds, 1), thousands, f"{sum(solved)} of {len(solved)}"


def _speed(name: str) -> Record:
    return json.loads((Path(__file__).parent / f"speed/results/{name}.json").read_text())


def _stretch_ends(run: Record) -> range:
    return range(STRETCH_STEPS, run["steps"] + 1, STRETCH_STEPS)


def markdown(rows: Rows) -> str:
    header, *body = rows
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *body))


def draw_time_to_solve() -> None:
    figure, panels = new_figure(2, 2, panel_inches=(4.4, 2.7))
    for axes, (env_id, threshold) in zip(panels, THRESHOLDS.items(), strict=True):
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
        axes.axhline(threshold, color="grey", linewidth=0.8, linestyle="--")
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
    panels[0].set_ylabel("Training return")
    save_png(figure, DOCS / "images/minatar.png")


def _curve(run: Record, x: str) -> tuple[list[float], list[float]]:
    return [entry[x] for entry in run["evals"]], [entry["mean"] for entry in run["evals"]]


if __name__ == "__main__":
    page = DOCS / "benchmarks.md"
    text = page.read_text("utf-8")
    for table in (
        first_run,
        one_default,
        time_to_solve,
        ablation,
        levers,
        minatar,
        pixels,
        reward_scale,
        warm,
        turns,
        limit,
        pong,
        sparse,
        set_aside,
        by_id_alone,
        traces,
        memory,
        memory_time,
    ):
        start = f"<!-- {table.__name__} -->\n"
        text = re.sub(rf"{start}(\|.*\n)*", start + markdown(table()), text)
    page.write_text(text, "utf-8")
    draw_time_to_solve()
    draw_minatar()
