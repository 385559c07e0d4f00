"""The report as one HTML page. It is built as a tree, so that no text can become markup."""

import base64
import hashlib
import json
from collections.abc import Iterable, Sequence
from importlib.resources import files
from xml.etree.ElementTree import Element, SubElement, tostring

from softq_torch.reporting.across import Overview
from softq_torch.reporting.charts import Chart
from softq_torch.reporting.grouping import Comparison
from softq_torch.reporting.reading import Run
from softq_torch.reporting.tables import HEADINGS, cells, overview_notes, overview_tables, remarks

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2rem }
figure { position: relative; margin: 0 }
img { width: 100%; display: block }
figure span, output { position: absolute; pointer-events: none }
figure span { border-left: 1px solid #555 }
output { white-space: pre-wrap; max-width: 48%; padding: .3rem .5rem; font-size: 13px; z-index: 1;
         background: #fffffff0; border: 1px solid #bbb }
div { overflow-x: auto }
table { border-collapse: collapse; width: 100%; margin: .5rem 0 }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #ddd; text-align: left }
.scores :is(th, td):not(:last-child) { text-align: right; white-space: nowrap; width: 1% }
.scores td { font-variant-numeric: tabular-nums }
.scores td:last-child { min-width: 14rem }
summary, footer { color: #555 }
footer { margin-top: 2rem }
"""
_METHOD = (
    "IQM is the interquartile mean over seeds of the final evaluation's mean return; below four "
    "seeds it is the plain mean. Intervals and bands are 95% percentile bootstraps over seeds, and "
    "are too narrow when seeds are few. A line is dotted where a seed has ended and keeps its last "
    "value. Seconds is the median training time. Point at a picture to read its values."
)


def page_html(
    title: str,
    comparisons: Sequence[tuple[Comparison, Chart | None]],
    overview: tuple[Overview, Chart] | None,
    runs: Sequence[Run],
) -> str:
    script = files("softq_torch.reporting").joinpath("pointer.js").read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    rules = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    rules += f"script-src 'sha256-{digest}'"
    page = Element("html", lang="en")
    head, body = SubElement(page, "head"), SubElement(page, "body")
    _add(head, "meta", charset="utf-8")
    _add(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    SubElement(head, "meta", {"http-equiv": "Content-Security-Policy", "content": rules})
    _add(head, "title", title)
    _add(head, "style", _STYLE)

    _add(body, "h1", title)
    counted = sum(len(group.results) for c, _ in comparisons for group in c.groups)
    counts, lists = _add(body, "p", f"Runs counted: {counted:,}. "), remarks(runs)
    if overview:
        _add_overview(body, *overview)
    for comparison, chart in comparisons:
        _add_comparison(body, comparison, chart)
    for heading, rows in lists.items():
        anchor = heading.lower().replace(" ", "-")
        _add(counts, "a", f"{heading}: {len(rows):,}.", href=f"#{anchor}").tail = " "
        _add(body, "h2", heading, id=anchor)
        _add_table(body, ["Run", "Why"], rows)
    _add(body, "footer", _METHOD)
    _add(body, "script", script)
    return f"<!doctype html>\n{tostring(page, encoding='unicode', method='html')}\n"


def _add_overview(body: Element, overview: Overview, chart: Chart) -> None:
    _add(body, "h2", f"Over {len(overview.bounds)} envs")
    _add_chart(body, chart, "Performance profile")
    for headings, *rows in overview_tables(overview):
        _add_table(body, headings, rows).set("class", "scores")
    for note in overview_notes(overview):
        _add(body, "p", note)


def _add_chart(body: Element, chart: Chart, description: str) -> None:
    figure = SubElement(
        body, "figure", {"data-panels": json.dumps(chart.panels, separators=(",", ":"))}
    )
    source = f"data:image/png;base64,{base64.b64encode(chart.png).decode()}"
    _add(figure, "img", src=source, alt=description)
    _add(figure, "span", hidden="")
    _add(figure, "output", hidden="")


def _add_comparison(body: Element, comparison: Comparison, chart: Chart | None) -> None:
    _add(body, "h2", comparison.env)
    if chart:
        _add_chart(body, chart, f"Learning curves on {comparison.env}")
    _add_table(body, HEADINGS, map(cells, comparison.groups)).set("class", "scores")
    details = _add(body, "details")
    _add(details, "summary", "Shared settings")
    _add_table(details, ["Key", "Value"], comparison.shared.items())


def _add_table(parent: Element, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Element:
    table = _add(_add(parent, "div"), "table")
    for tag, row in [("th", headings), *(("td", row) for row in rows)]:
        line = _add(table, "tr")
        for cell in row:
            _add(line, tag, cell)
    return table


def _add(parent: Element, tag: str, text: str | None = None, **attributes: str) -> Element:
    element = SubElement(parent, tag, attributes)
    element.text = text
    return element
