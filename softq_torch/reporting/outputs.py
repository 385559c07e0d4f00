"""From a folder of runs to the printed table and the report's files."""

import logging
from pathlib import Path

from softq_torch.errors import UserError
from softq_torch.reporting.across import Bounds, overview
from softq_torch.reporting.charts import chart, profile_chart, stacked
from softq_torch.reporting.grouping import compare
from softq_torch.reporting.labels import printable
from softq_torch.reporting.page import page_html
from softq_torch.reporting.reading import read_runs
from softq_torch.reporting.tables import csv_text, terminal_text
from softq_torch.support.files import replacing

log = logging.getLogger(__name__)


def write_report(
    root: Path,
    to: Path,
    csv: Path | None = None,
    png: Path | None = None,
    bounds: Bounds | None = None,
) -> None:
    runs = read_runs(root)
    comparisons = compare(runs)
    across = overview(comparisons, bounds or {})
    log.info(terminal_text(comparisons, across, runs) + "\n")

    charts = [chart(comparison) for comparison in comparisons]
    drawn = (across, profile_chart(across)) if across else None
    title = f"Runs in {printable(root.resolve().name)}"
    _write(to, page_html(title, list(zip(comparisons, charts, strict=True)), drawn, runs).encode())
    if csv:
        _write(csv, csv_text(comparisons).encode())
    if png:
        if not any(charts):
            raise UserError("png= has nothing to draw until a run has finished with a score.")
        _write(png, stacked([picture.png for picture in (*charts, drawn and drawn[1]) if picture]))


def _write(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)
    log.info(f"Wrote {printable(str(path))}")
