"""The final scores as cells, as text for a terminal, and as CSV."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields

from softq_torch.reporting.across import Overview
from softq_torch.reporting.grouping import Comparison, Group, Summary
from softq_torch.reporting.labels import printable
from softq_torch.reporting.reading import Result, Run
from softq_torch.reporting.statistics import Estimate

COMPARED, COSTS = "Against the baseline", "Costs"
HEADINGS = "IQM", "95% interval", "Mean", "Seeds", "Left out", "Warned", "Seconds", "Settings"


def cells(group: Group) -> list[str]:
    summary = group.summary
    return [
        _number(summary.iqm),
        _interval(summary.low, summary.high),
        _number(summary.mean),
        str(len(group.results)),
        str(group.left_out),
        str(group.warned),
        _number(summary.train_seconds),
        group.label,
    ]


def overview_tables(overview: Overview) -> list[list[list[str]]]:
    """Return the normalised scores and the chances of improvement, each with its headings first."""
    scores = [[*_estimate(method.iqm), method.label] for method in overview.methods]
    chances = [
        [*_estimate(chance), f"{one}  over  {other}"] for one, other, chance in overview.chances
    ]
    tables = [[["Normalised IQM", "95% interval", "Settings"], *scores]]
    return tables + [[["P(improvement)", "95% interval", "Of"], *chances]] * bool(chances)


def overview_notes(overview: Overview) -> list[str]:
    ranges = "; ".join(f"{env}, {_interval(*ends)}" for env, ends in overview.bounds.items())
    source = "as given" if overview.bounds_were_given else "these runs' worst and best"
    notes = [f"0 and 1 are {source}: {ranges}."]
    if overview.left_out:
        notes.append(f"Without exactly one group on each env: {'; '.join(overview.left_out)}.")
    return notes


def terminal_text(
    comparisons: Sequence[Comparison], overview: Overview | None, runs: Sequence[Run]
) -> str:
    blocks = [[c.env, *_aligned([list(HEADINGS), *map(cells, c.groups)])] for c in comparisons]
    if overview:
        lines = [line for table in overview_tables(overview) for line in _aligned(table)]
        notes = [f"  {note}" for note in overview_notes(overview)]
        blocks.append([f"Over {len(overview.bounds)} envs", *lines, *notes])
    for title, rows in remarks(runs).items():
        blocks.append([title, *(f"  {name}  {text}" for name, text in rows)])
    return "\n\n".join("\n".join(block) for block in blocks)


def remarks(runs: Sequence[Run]) -> dict[str, list[tuple[str, str]]]:
    """Return the lists about single runs that are not empty, by their titles."""
    verdicts = [(run.name, run.result and run.result.comparison) for run in runs]
    lists = {
        COMPARED: [(name, printable(own.sentence)) for name, own in verdicts if own],
        COSTS: [(run.name, line) for run in runs if run.result for line in _costs(run.result)],
        "Warnings": [(run.name, note) for run in runs for note in run.notes],
        "Left out": [(run.name, run.problem) for run in runs if run.problem],
    }
    return {title: rows for title, rows in lists.items() if rows}


def _costs(result: Result) -> Iterator[str]:
    for name, cost in result.costs.items():
        text = f"{printable(name)} is {_number(cost.mean)}"
        if cost.low is not None and cost.high is not None:
            text += f" ({_interval(cost.low, cost.high)})"
        text += f", for a limit of {_number(cost.limit)}"
        yield text + (
            "" if cost.multiplier is None else f", at the multiplier {cost.multiplier:.3g}"
        )


def csv_text(comparisons: Sequence[Comparison]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["env", "settings", "seeds", "left_out", *(f.name for f in fields(Summary))])
    for comparison in comparisons:
        for group in comparison.groups:
            names = _not_a_formula(comparison.env), _not_a_formula(group.label)
            figures = ("" if math.isnan(x) else x for x in asdict(group.summary).values())
            writer.writerow([*names, len(group.results), group.left_out, *figures])
    return text.getvalue()


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for *figures, label in rows:  # the label is last, so that a long one moves no column
        yield "  " + "  ".join([*map(str.rjust, figures, widths), label])


def _estimate(estimate: Estimate) -> list[str]:
    value, low, high = (round(float(x), 3) for x in estimate)
    return [_number(value), _interval(low, high)]


def _interval(low: float, high: float) -> str:
    return "-" if math.isnan(low) else f"{_number(low)} to {_number(high)}"


def _number(value: float) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _not_a_formula(text: str) -> str:
    """A spreadsheet would compute a cell that starts so, however it is quoted."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
