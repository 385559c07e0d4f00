"""The return against a cost, over runs with different limits on it."""

from collections.abc import Iterator, Sequence
from typing import Any

from softq_torch.reporting import plots
from softq_torch.reporting.grouping import Comparison
from softq_torch.reporting.labels import printable
from softq_torch.reporting.reading import Cost, FinalScore, Result


def frontiers(comparison: Comparison) -> Iterator[bytes]:
    """Yield a picture for each cost that had several limits."""
    results = [result for group in comparison.groups for result in group.results]
    for name in dict.fromkeys(name for result in results for name in result.costs):
        own = [result for result in results if name in result.costs]
        if len({result.costs[name].limit for result in own}) > 1:
            yield _frontier(name, own)


def _frontier(name: str, results: Sequence[Result]) -> bytes:
    figure, (axes,) = plots.new_figure(panel_inches=(9.6, 3.4))
    for result in results:
        cost, score = result.costs[name], result.final_eval
        if score:
            axes.axvline(cost.limit, color="#bbbbbb", linestyle=":", zorder=0)
            bars = _bars(score), _bars(cost)
            runs = axes.errorbar(cost.mean, score.mean, *bars, "o", color=plots.COLORS[0])
    handles: list[Any] = [runs, axes.lines[0]]
    labels = ["a run, with its 95% intervals", "a limit"]
    compared = [own for result in results if (own := result.comparison) and name in own.constraints]
    if compared:
        points = [(own.constraints[name].baseline_mean, own.baseline_mean) for own in compared]
        handles += axes.plot(*zip(*points, strict=True), "D", color=plots.COLORS[1])
        labels.append("the baseline")
    axes.legend(handles, labels, frameon=False)
    plots.name_axes(axes, "The return against the cost", printable(name), "Return")
    return plots.png_bytes(figure, dpi=130)


def _bars(own: Cost | FinalScore) -> list[list[float]] | None:
    if own.low is None or own.high is None:
        return None
    return [[max(own.mean - own.low, 0)], [max(own.high - own.mean, 0)]]
