import csv
import logging
import subprocess
import sys
from html.parser import HTMLParser

import pytest
from PIL import Image

import softq_torch
from softq_torch.errors import UserError
from softq_torch.report import ReportArguments, report
from softq_torch.reporting.outputs import write_report


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_command_compares_real_runs_without_importing_torch_or_hydra(tmp_path):
    scores = {}
    for target in "one_step", "retrace":
        for seed in 1, 2:
            folder = tmp_path / "runs" / f"{target}{seed}"
            overrides = [f"target={target}", f"seed={seed}", "total_steps=64", "eval.episodes=2"]
            _, result = softq_torch.fit(overrides=[*overrides, f"hydra.run.dir={folder}"])
            scores.setdefault(f"target={target}", []).append(result["final_eval"]["mean"])

    command = [sys.executable, "-X", "importtime", "-m", "softq_torch.report", "runs=runs"]
    command += ["csv=table.csv", "png=curves.png"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)

    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert imported & {"numpy", "torch", "hydra"} == {"numpy"}
    rows = rows_of(tmp_path / "table.csv")
    assert {row["settings"]: float(row["iqm"]) for row in rows} == {
        label: sum(pair) / 2 for label, pair in scores.items()
    }
    page = Page(tmp_path / "report.html")
    assert all(label in done.stdout and label in page.texts for label in scores)
    assert [link[:14] for link in page.links if link[0] != "#"] == ["data:image/png"]
    with Image.open(tmp_path / "curves.png") as image:
        assert image.format == "PNG"


def test_names_and_settings_stay_text_everywhere(tmp_path, write_run, caplog):
    markup = "<script>$\\x{$\x1b[2J\n"
    write_run("a", -5, {"env.id": f"Env{markup}", "=1+1": markup})
    write_run("b", -6, {"env.id": f"Env{markup}", "=1+1": "plain"})
    write_run(f"{markup}\udcff", status="diverged")
    with caplog.at_level(logging.INFO):
        write_report(tmp_path / "runs", tmp_path / "r.html", tmp_path / "r.csv")

    page, name = Page(tmp_path / "r.html"), r"<script>$\x{$\x1b[2J\n\udcff"
    assert page.tags.count("script") == 1
    assert name in page.texts
    assert f"{name}  diverged" in caplog.messages[0]
    assert "\x1b" not in caplog.messages[0]
    rows = {row["settings"]: row for row in rows_of(tmp_path / "r.csv")}
    assert rows["'=1+1=plain"]["iqm"] == "-6.0"
    assert rows["(defaults)"]["left_out"] == "1"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"runs": "missing"}, "is not a folder"),
        ({"runs": "empty.html"}, "holds no run"),
        ({"to": "empty.html"}, "Cannot write"),
        ({"csv": "runs/a/result.json"}, r"end in \.csv"),
        ({"to": "runs/a/result.json/r.html"}, "no folder"),
        ({"png": "r.png"}, "nothing to draw"),
    ],
)
def test_bad_input_is_explained(tmp_path, write_run, change, message):
    write_run("a", status="interrupted")
    (tmp_path / "empty.html").mkdir()
    paths = {"runs": "runs", "to": "r.html"} | change
    with pytest.raises(UserError, match=message):
        report(ReportArguments(**{key: tmp_path / path for key, path in paths.items()}))


def test_a_write_that_fails_halfway_leaves_the_earlier_page(tmp_path, write_run):
    resource = pytest.importorskip("resource")
    folder, page = write_run("a", status="interrupted"), tmp_path / "r.html"
    page.write_text("earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with pytest.raises(UserError, match="Cannot write"):
            write_report(folder, page)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert page.read_text() == "earlier"
    assert not list(tmp_path.glob("*.partial"))
