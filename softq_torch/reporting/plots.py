"""Learning curves with bootstrap bands, for the report and the benchmarks.

    figure, axes = new_figure(columns=2)
    draw_curves(axes[0], {"one_step": [(steps, returns), ...], ...}, x_label="Steps")
    add_legend(figure)
    save_png(figure, "curves.png")

Text given to these functions is drawn as it is: a dollar sign starts no formula.
"""

import io
import textwrap
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

from softq_torch.reporting.statistics import INTERQUARTILE_MEAN, bootstrap_interval, trimmed_mean

Curve = tuple[ArrayLike, ArrayLike]  # one seed's x and y

# Okabe and Ito's colour-blind-safe palette, without the yellow that is faint on white.
COLORS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_REFERENCE = "#666666"
_MARKERS = "os^Dv<>PX"  # a second cue, and the only one once the colours repeat
_MOST_POINTS = 200
_LEGEND_CHARACTERS_PER_INCH = 12


class Band(NamedTuple):
    """A line as it was drawn, with its interval."""

    x: np.ndarray
    center: np.ndarray
    low: np.ndarray
    high: np.ndarray


def new_figure(
    rows: int = 1, columns: int = 1, panel_inches: tuple[float, float] = (4.8, 3.2)
) -> tuple[Figure, list[Axes]]:
    """Return a figure that needs no display, and its axes row by row."""
    size = columns * panel_inches[0], rows * panel_inches[1]
    figure = Figure(figsize=size, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def draw_curves(
    axes: Axes,
    groups: Mapping[str, Sequence[Curve]],
    *,
    title: str = "",
    x_label: str = "",
    y_label: str = "",
    log_x: bool = False,
    log_y: bool = False,
    trim: float = INTERQUARTILE_MEAN,
    references: Collection[str] = (),
) -> dict[str, Band]:
    """Draw a line and a 95% band for each named group of seeds.

    Seeds may have any lengths and x values, and are joined by straight lines. A group's line starts
    once all its seeds have. A seed that ends early keeps its last value, because dropping it would
    favour the survivors, and the line is dotted from there. Colours go by the order of ``groups``;
    an empty group keeps its colour and draws nothing. ``trim`` picks the statistic. Groups that are
    ``references`` are grey and dashed.
    """
    axes.set(xscale="log" if log_x else "linear", yscale="log" if log_y else "linear")
    bands = {}
    for index, (name, curves) in enumerate(groups.items()):
        if seeds := [seed for curve in curves if len((seed := _points(curve, log_x))[0])]:
            bands[name] = _draw_group(axes, name, index, seeds, log_x, trim, name in references)
    _shorten_x_ticks(axes, log_x)
    name_axes(axes, title, x_label, y_label)
    return bands


def name_axes(axes: Axes, title: str, x_label: str, y_label: str) -> None:
    axes.set_title(title, parse_math=False, fontsize="medium")
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def add_legend(figure: Figure) -> None:
    """Name each group once, below the panels, and make the figure taller by as much."""
    lines = {line.get_gid(): line for axes in figure.axes for line in axes.lines if line.get_gid()}
    if not lines:
        return
    width = int(figure.get_figwidth() * _LEGEND_CHARACTERS_PER_INCH)
    names = [textwrap.fill(str(name), width - 8, max_lines=4, placeholder=" …") for name in lines]
    columns = max(1, min(len(names), width // (max(map(len, names)) + 8)))
    # The names go in afterwards, as Matplotlib would parse them and hide those that start with _.
    blanks = [" "] * len(names)
    legend = figure.legend(
        lines.values(), blanks, loc="outside lower center", ncols=columns, frameon=False
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False, fontsize="small")
    rows = -(-sum(name.count("\n") + 1 for name in names) // columns)
    figure.set_figheight(figure.get_figheight() + 0.2 * rows)


def png_bytes(figure: Figure, dpi: int = 110) -> bytes:
    drawn = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # drawn as a box
        figure.savefig(drawn, format="png", dpi=dpi, pil_kwargs={"compress_level": 0})
    return packed(Image.open(drawn))


def packed(image: Image.Image) -> bytes:
    """Return a PNG with a palette, which is a fraction of the size of a full one."""
    file = io.BytesIO()
    image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(file, "png")
    return file.getvalue()


def _shorten_x_ticks(axes: Axes, log_x: bool) -> None:
    left, right = axes.get_xlim()
    if log_x and right < 100 * left:  # where Matplotlib's own labels run into each other
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    if right >= 10_000:
        axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))


def _points(curve: Curve, log_x: bool) -> tuple[np.ndarray, np.ndarray]:
    x, y = (np.asarray(values, dtype=float) for values in curve)
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(f"A curve needs one y for each x, not shapes {x.shape} and {y.shape}.")
    order = np.argsort(x, kind="stable")
    order = order[x[order] > 0] if log_x else order
    return x[order], y[order]


def _draw_group(
    axes: Axes,
    name: str,
    index: int,
    seeds: list[tuple[np.ndarray, np.ndarray]],
    log_x: bool,
    trim: float,
    is_reference: bool,
) -> Band:
    start = max(x[0] for x, _ in seeds)
    first_end = max(start, min(x[-1] for x, _ in seeds))
    grid = np.unique(np.concatenate([x[x >= start] for x, _ in seeds]))
    if len(grid) > _MOST_POINTS:
        spaced = (np.geomspace if log_x else np.linspace)(start, grid[-1], _MOST_POINTS)
        grid = np.union1d(spaced, [first_end])
    values = np.array([np.interp(grid, x, y) for x, y in seeds])
    center, (low, high) = trimmed_mean(values, trim), bootstrap_interval(values, trim)

    color, marker = COLORS[index % len(COLORS)], _MARKERS[index % len(_MARKERS)]
    color = _REFERENCE if is_reference else color
    whole, held = grid <= first_end, grid >= first_end
    style: dict[str, Any] = {"color": color, "marker": marker, "markersize": 4, "markevery": [-1]}
    axes.plot(
        grid[whole], center[whole], label=name, gid=name, ls="--" if is_reference else "-", **style
    )
    if held.sum() > 1:
        axes.plot(grid[held], center[held], color=color, linestyle=":")
    if len(grid) == 1:
        axes.vlines(grid, low, high, color=color, alpha=0.4)
    elif len(seeds) > 1:
        axes.fill_between(grid, low, high, color=color, alpha=0.18, linewidth=0)
    return Band(grid, center, low, high)
