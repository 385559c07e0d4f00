"""The report's pictures: an env's evaluations over steps and over time, and the profile."""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from softq_torch.reporting import plots
from softq_torch.reporting.across import Overview
from softq_torch.reporting.grouping import Comparison
from softq_torch.reporting.reading import Result
from softq_torch.reporting.statistics import estimate, profile

_X_LABELS = {"step": "Environment steps", "train_seconds": "Seconds of training"}


class Chart(NamedTuple):
    png: bytes
    panels: list[dict[str, Any]]  # where each is in the picture, and its values: see pointer.js


def chart(comparison: Comparison) -> Chart | None:
    """Draw the best groups, as many as there are colours, or None if none has scores."""
    scored = [group for group in comparison.groups if group.results]
    if not scored:
        return None
    # By label and not by rank, so that the same groups have the same colours in every env.
    drawn = sorted(scored[: len(plots.COLORS)], key=lambda group: group.label)
    figure, panels = plots.new_figure(columns=len(_X_LABELS))
    bands = {}
    for axes, (x, x_label) in zip(panels, _X_LABELS.items(), strict=True):
        curves = {group.label: _curves(group.results, x, "mean") for group in drawn}
        curves |= {name: _curves(own, x, "baseline") for name, own in comparison.baselines.items()}
        bands[axes] = plots.draw_curves(
            axes,
            curves,
            x_label=x_label,
            y_label="Evaluation return (IQM)",
            references=comparison.baselines,
        )
    title = textwrap.shorten(comparison.env, 80, placeholder=" …")
    if len(drawn) < len(scored):
        title += f": the best {len(drawn)} of {len(scored)} groups"
    figure.suptitle(title, parse_math=False)
    return _finished(figure, bands)


def profile_chart(overview: Overview) -> Chart:
    """Draw the share of each method's runs that score above each normalised score."""
    methods = sorted(overview.methods[: len(plots.COLORS)], key=lambda method: method.label)
    scores = np.unique(np.concatenate([x for method in methods for x in method.scores]))
    if len(scores) > 200:
        scores = np.linspace(scores[0], scores[-1], 200)
    thresholds = np.union1d(scores, [min(scores[0], 0) - 0.02, max(scores[-1], 1) + 0.02])
    figure, (axes,) = plots.new_figure(panel_inches=(9.6, 3.2))
    bands = {}
    for color, method in zip(plots.COLORS, methods, strict=False):
        shares = estimate(partial(profile, thresholds=thresholds), method.scores)
        bands[method.label] = plots.Band(thresholds, *shares)
        axes.step(thresholds, shares.value, where="post", color=color, gid=method.label)
        axes.fill_between(
            thresholds, *shares[1:], step="post", color=color, alpha=0.18, linewidth=0
        )
    plots.name_axes(axes, "Performance profile", "Normalised score", "Share of runs above it")
    return _finished(figure, {axes: bands}, steps=True)


def stacked(charts: Sequence[bytes]) -> bytes:
    """Return one PNG with the charts below each other."""
    images = [Image.open(io.BytesIO(png)) for png in charts]
    sheet = Image.new("RGB", (images[0].width, sum(image.height for image in images)))
    top = 0
    for image in images:
        sheet.paste(image, (0, top))
        top += image.height
    return plots.packed(sheet)


def _finished(
    figure: Figure, bands: Mapping[Axes, Mapping[str, plots.Band]], steps: bool = False
) -> Chart:
    plots.add_legend(figure)
    png = plots.png_bytes(figure, dpi=130)  # which settles the layout
    panels = [
        {
            "box": list(map(float, axes.get_position().extents)),
            "range": list(map(float, axes.get_xlim())),
            "name": axes.get_xlabel(),
            "steps": steps,
            "lines": [[name, *map(_rounded, band)] for name, band in lines.items()],
        }
        for axes, lines in bands.items()
    ]
    return Chart(png, panels)


def _rounded(values: np.ndarray) -> list[float | None]:
    return [float(f"{x:.7g}") if math.isfinite(x) else None for x in values.tolist()]


def _curves(results: Sequence[Result], x: str, y: str) -> list[plots.Curve]:
    runs = [[point for point in own.evals if getattr(point, y) is not None] for own in results]
    return [([getattr(p, x) for p in own], [getattr(p, y) for p in own]) for own in runs]
