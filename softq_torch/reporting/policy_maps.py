"""A policy's actions, drawn against its two main inputs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from softq_torch.reporting import plots
from softq_torch.reporting.labels import printable
from softq_torch.reporting.reading import Explanation, Series

_MOST_TICKS = 12


def policy_map(explanation: Explanation) -> bytes:
    """Each point is a state that was visited, so none is one that cannot occur."""
    inches = max(9.6 / len(explanation.actions), 4.8) * 0.75, 3.6
    figure, panels = plots.new_figure(columns=len(explanation.actions), panel_inches=inches)
    for axes, action in zip(panels, explanation.actions, strict=True):
        across, up = [*explanation.inputs, action][:2]
        x, y = _placed(across, axes.xaxis), _placed(up, axes.yaxis)
        (_draw_choices if action.words else _draw_amounts)(axes, x, y, action)
        title = f"The policy's {printable(action.name)}"
        plots.name_axes(axes, title, printable(across.name), printable(up.name))
    return plots.png_bytes(figure, dpi=130)


def _placed(series: Series, axis: Axis) -> np.ndarray:
    """Whole numbers are spread out a little, or their points would hide each other."""
    values = np.array(series.values)
    if 0 < len(series.words) <= _MOST_TICKS:
        axis.set_ticks(range(len(series.words)), map(printable, series.words), parse_math=False)
    rng = np.random.default_rng(list(series.name.encode(errors="replace")))
    return values if (values % 1).any() else values + rng.uniform(-0.3, 0.3, len(values))


def _draw_choices(axes: Axes, x: np.ndarray, y: np.ndarray, action: Series) -> None:
    words, handles = action.words[: len(plots.COLORS)], []
    for number, color in enumerate(plots.COLORS[: len(words)]):
        is_own = np.array(action.values) == number
        handles.append(axes.scatter(x[is_own], y[is_own], 9, color, linewidths=0))
    is_other = np.array(action.values) >= len(words)
    axes.scatter(x[is_other], y[is_other], 9, "#bbbbbb", linewidths=0)
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    legend = axes.legend(handles, [" "] * len(words), frameon=False, markerscale=2, **place)
    for text, word in zip(legend.get_texts(), words, strict=True):
        text.set(text=printable(word)[:30], parse_math=False, fontsize="small")


def _draw_amounts(axes: Axes, x: np.ndarray, y: np.ndarray, action: Series) -> None:
    axes.figure.colorbar(axes.scatter(x, y, 9, action.values, linewidths=0), ax=axes)
