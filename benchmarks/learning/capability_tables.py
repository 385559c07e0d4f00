"""The tables and the picture of the intervals' coverage, of limits, of search and of goals."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

from benchmarks.figures import save_png
from benchmarks.learning.problem_tables import Rows
from benchmarks.learning.records import RESULTS
from softq_torch.reporting.plots import COLORS, add_legend, name_axes, new_figure

_SEARCHED = {
    "tictactoe": "Tic-tac-toe, losing lines",
    "connect_four": "Connect Four, share of wins",
    "tour": "Tour, length",
}


def _stored(name: str) -> list[dict[str, Any]]:
    rows = map(json.loads, (RESULTS / f"{name}.jsonl").read_text().splitlines())
    return sorted(rows, key=lambda row: (row["task"], row["seed"]))


def coverage() -> Rows:
    yield "case", "repeats", "the interval holds the truth", "its median width"
    stored = json.loads((RESULTS.parents[1] / "intervals/coverage.json").read_text())
    for name, own in stored.items():
        yield name, f"{own['repeats']:,}", f"{own['held']:.1%}", f"{own['median_width']:.3g}"


def limits_exact() -> Rows:
    yield "seed", "limit", "cost", "return", "the best return", "short of it"
    for row in filter(lambda row: row["task"] == "mdp", _stored("limits")):
        short = (row["best"] - row["mean"]) / (row["best"] - row["random"])
        figures = (f"{row[name]:.2f}" for name in ("limit", "cost", "mean", "best"))
        yield str(row["seed"]), *figures, f"{short:.1%}"


def limits() -> Rows:
    yield (
        "task",
        "seed",
        "limit",
        "our cost",
        "our return",
        "the best fine that meets it",
        "its return",
    )
    rows = [row for row in _stored("limits") if row["task"] != "mdp"]
    for ours in filter(lambda row: row["fine"] is None, rows):
        like = (row for row in rows if (row["task"], row["seed"]) == (ours["task"], ours["seed"]))
        fined = [row for row in like if row["fine"] and row["cost"] <= row["limit"]]
        best = max(fined, key=lambda row: row["mean"])
        figures = (
            ours["seed"],
            ours["limit"],
            ours["cost"],
            ours["mean"],
            best["fine"],
            best["mean"],
        )
        yield ours["task"], *(f"{figure:.4g}" for figure in figures)


def _searches() -> dict[tuple[str, str, int], dict[int, float]]:
    found: dict[tuple[str, str, int], dict[int, float]] = defaultdict(dict)
    for row in _stored("search"):
        network = "trained" if row["steps"] > 1 else "untrained"
        found[row["task"], network, row["seed"]][row["simulations"]] = row["score"]
    return found


def search() -> Rows:
    counts = sorted({count for scores in _searches().values() for count in scores})
    yield "task", "network", "seed", *map(str, counts)
    for (task, network, seed), scores in _searches().items():
        figures = (f"{scores[count]:.3g}" if count in scores else "" for count in counts)
        yield _SEARCHED[task], network, str(seed), *figures


def draw_search(path: Path) -> None:
    figure, panels = new_figure(1, len(_SEARCHED), panel_inches=(3.3, 2.7))
    for axes, (name, title) in zip(panels, _SEARCHED.items(), strict=True):
        for (task, network, _), scores in _searches().items():
            if task == name:
                color, points = COLORS[network == "untrained"], sorted(scores.items())
                axes.plot(*zip(*points, strict=True), "o-", color=color, gid=network)
        axes.set_xscale("log")
        name_axes(axes, title, "Simulations for each action", "")
    add_legend(figure)
    save_png(figure, path)


def goals() -> Rows:
    yield "task", "seed", "CPU seconds", "our success", "SAC's", "our steps to 90%", "SAC's"
    for row in _stored("goals"):
        curves = row["ours"], row["sac"]
        rates = (f"{curve[-1][1]:.0%} at {curve[-1][0]:,} steps" for curve in curves)
        firsts = (next((f"{n:,}" for n, rate in own if rate >= 0.9), "never") for own in curves)
        yield row["task"], str(row["seed"]), str(row["seconds"]), *rates, *firsts
