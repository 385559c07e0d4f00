"""The report as one HTML page. It is built as a tree, so that no text can become markup."""

import base64
import hashlib
import json
from collections.abc import Iterable, Sequence
from importlib.resources import files
from xml.etree.ElementTree import Element, SubElement, tostring

from softq_torch.reporting.across import Overview
from softq_torch.reporting.charts import Chart
from softq_torch.reporting.frontier import frontiers
from softq_torch.reporting.grouping import Comparison
from softq_torch.reporting.labels import printable
from softq_torch.reporting.policy_maps import policy_map
from softq_torch.reporting.reading import Answer, Explanation, Question, Run
from softq_torch.reporting.tables import (
    COMPARED,
    COSTS,
    HEADINGS,
    cells,
    overview_notes,
    overview_tables,
    remarks,
)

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
.map { max-width: 100%; width: auto; max-height: 24rem; margin: 1.5rem auto 0 }
.tree, .tree ul { display: flex; justify-content: center; list-style: none; margin: 0; padding: 0 }
.tree { width: max-content; min-width: 100%; font-size: 13px }
.tree li { position: relative; display: flex; flex-direction: column; align-items: center;
           padding: 1.4rem .25rem 0 }
.tree ul { position: relative; padding-top: .6rem }
.tree ul::before, .tree ul li::before { content: ""; position: absolute; top: 0;
                                        border: 0 solid #888 }
.tree ul::before { left: 50%; height: .6rem; border-left-width: 1px }
.tree ul li::before { width: 50%; height: 1.4rem; border-top-width: 1px; color: #555;
                      box-sizing: border-box; padding: 0 .3rem; white-space: nowrap }
.tree ul li:first-child::before { content: "yes"; left: 50%; border-left-width: 1px }
.tree ul li:last-child::before { content: "no"; right: 50%; border-right-width: 1px;
                                 text-align: right }
.tree p { margin: 0; padding: .2rem .4rem; max-width: 9rem; text-align: center;
          border: 1px solid #888; border-radius: 4px; overflow-wrap: break-word }
.tree p:only-child { background: #e3f0f8 }
.tree small { display: block; color: #555 }
summary, footer { color: #555 }
footer { margin-top: 2rem }
"""
_COLUMNS = {COMPARED: "Verdict", COSTS: "Mean, with its 95% interval"}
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
    for run in runs:
        if run.explanation:
            _add_explanation(body, run.name, run.explanation)
    for heading, rows in lists.items():
        anchor = heading.lower().replace(" ", "-")
        _add(counts, "a", f"{heading}: {len(rows):,}.", href=f"#{anchor}").tail = " "
        _add(body, "h2", heading, id=anchor)
        _add_table(body, ["Run", _COLUMNS.get(heading, "Why")], rows)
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
    _add(figure, "img", src=_source(chart.png), alt=description)
    _add(figure, "span", hidden="")
    _add(figure, "output", hidden="")


def _add_comparison(body: Element, comparison: Comparison, chart: Chart | None) -> None:
    _add(body, "h2", comparison.env)
    if chart:
        _add_chart(body, chart, f"Learning curves on {comparison.env}")
    for png in frontiers(comparison):
        _add(body, "img", src=_source(png), alt="Each run's return against its cost")
    _add_table(body, HEADINGS, map(cells, comparison.groups)).set("class", "scores")
    details = _add(body, "details")
    _add(details, "summary", "Shared settings")
    _add_table(details, ["Key", "Value"], comparison.shared.items())


def _add_explanation(body: Element, name: str, explanation: Explanation) -> None:
    _add(body, "h2", f"The policy of {'this run' if name == '.' else name}, as a tree")
    summary = f"It is that of step {explanation.step:,}.", *explanation.summary
    _add(body, "p", " ".join(map(printable, summary)))
    _add_node(SubElement(_add(body, "div"), "ul", {"class": "tree"}), explanation.tree)
    picture = {"src": _source(policy_map(explanation)), "class": "map"}
    _add(body, "img", alt="The policy's actions against its two main inputs", **picture)
    details = _add(body, "details")
    _add(details, "summary", "How much each input matters")
    rows = ((printable(own), f"{share:.1%}") for own, share in explanation.importance.items())
    _add_table(details, ["Input", "Importance"], rows)


def _add_node(parent: Element, node: Question | Answer) -> None:
    item = _add(parent, "li")
    if isinstance(node, Answer):
        _add(_add(item, "p", printable(node.action)), "small", f"{node.share:.0%} of the steps")
        return
    _add(item, "p", printable(node.question))
    branches = _add(item, "ul")
    for branch in node.yes, node.no:
        _add_node(branches, branch)


def _source(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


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
