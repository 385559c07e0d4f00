"""The results for things, logs and games, as rows for benchmarks/page.py."""

import json
from collections.abc import Iterator, Sequence
from statistics import median
from typing import Any

from benchmarks.learning.records import RESULTS

Rows = Iterator[Sequence[str]]  # the first is the header
_GAMES = {
    "tictactoe": ("Tic-tac-toe", "lines of play that beat it", "0"),
    "kuhn": ("Kuhn poker", "exploitability", "0.03"),
    "leduc": ("Leduc poker", "exploitability", "0.25"),
    "leduc_nfsp": ("Leduc poker, OpenSpiel's NFSP", "exploitability", ""),
    "connect_four": ("Connect Four", "wins against a minimax of depth 2", "0.7"),
    "spread": ("simple_spread", "joint return", "above PPO's"),
    "spread_ppo": ("simple_spread, untuned PPO", "joint return", ""),
}


def _grouped(name: str, *keys: str) -> dict[Any, list[dict[str, Any]]]:
    groups: dict[Any, list[dict[str, Any]]] = {}
    for row in map(json.loads, (RESULTS / f"{name}.jsonl").read_text().splitlines()):
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _each(rows: Sequence[dict[str, Any]], key: str) -> str:
    return ", ".join(f"{row[key]:.{3 if abs(row[key]) < 1000 else 4}g}" for row in rows)


def things() -> Rows:
    yield "kind", "rows", "CPU µs a step", "bytes a step"
    for row in json.loads((RESULTS.parents[1] / "speed/results/things.json").read_text()):
        yield row["kind"], *(f"{row[key]:,}" for key in ("rows", "microseconds", "bytes"))


def offline() -> Rows:
    names = "cloning", "default", "CQL", "BCQ"
    yield "task", "episodes", "the log", "cloning", "the default", "CQL", "BCQ"
    for (task, episodes), (row, *_) in _grouped("offline", "task", "episodes").items():
        seconds = {name: f" ({x:.0f} s)" for name, x in row["seconds"].items()}
        scores = (_each([row], n) + seconds.get(n, "") if n in row else "" for n in names)
        yield task, str(episodes), _each([row], "log"), *scores


def going_online() -> Rows:
    yield "task", "the start", "the end", "the gain's 95% interval"
    for (task,), rows in _grouped("going_online", "task").items():
        gains = "; ".join(f"{_each([row], 'low')} to {_each([row], 'high')}" for row in rows)
        yield task, _each(rows, "baseline_mean"), _each(rows, "mean"), gains


def intervals() -> Rows:
    yield (
        "task",
        "the truth",
        "intervals that hold it",
        "median width",
        "median error",
        "error on one log",
        "d3rlpy's",
    )
    for (task,), rows in _grouped("worth_intervals", "task").items():
        held = sum(row["low"] <= row["truth"] <= row["high"] for row in rows)
        width = median(row["high"] - row["low"] for row in rows)
        error = median(abs(row["mean"] - row["truth"]) for row in rows)
        yield (
            task,
            _each(rows[:1], "truth"),
            f"{held} of {len(rows)}",
            f"{width:,.{2 * (width < 100)}f}",
            f"{error:.3g}",
            *(
                "".join(f"{abs(row[key] - row['truth']):,.0f}" for row in rows if "d3rlpy" in row)
                for key in ("mean", "d3rlpy")
            ),
        )


def ranks() -> Rows:
    yield "task", "run", "their true returns", "rank correlation"
    for (task, run), rows in _grouped("worth_ranks", "task", "run").items():
        truths = rows[0]["truths"]
        yield (
            task,
            run,
            f"{min(truths):.4g} to {max(truths):.4g}",
            _each(rows, "correlation"),
        )


def games() -> Rows:
    yield "game", "steps", "measure", "target", "each seed", "CPU seconds"
    groups = _grouped("games", "game")
    for name, (label, *measure) in _GAMES.items():
        if rows := groups.get((name,)):
            yield (
                label,
                f"{rows[0]['steps'] // 1000:,}k",
                *measure,
                _each(rows, "score"),
                _each(rows, "seconds"),
            )
