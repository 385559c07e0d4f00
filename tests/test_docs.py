"""The manual says what the product does."""

import re
import runpy
import shlex
import sys

import pytest
from hydra.core.hydra_config import HydraConfig

from softq_torch.config.reference import reference
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_config_reference_is_up_to_date():
    assert (ROOT / "docs/config.md").read_text("utf-8") == reference()


def test_the_api_reference_is_up_to_date():
    written = runpy.run_path(ROOT / "docs/write_api.py")["reference"]()
    assert (ROOT / "docs/api.md").read_text("utf-8") == written


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    [
        "walkthrough",
        "runs",
        "comparing",
        "envs",
        "simulators",
        "actions",
        "things",
        "games",
        "sparse",
        "memory",
        "priors",
        "composing",
        "offline",
        "online",
        "overrides",
        "from_sb3",
        "extending",
        "search",
    ],
)
def test_a_pages_examples_run(name, tmp_path, monkeypatch):
    """A block that starts with a file's name is saved as that file. The others are run."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setattr(HydraConfig.instance(), "cfg", None)
    text, namespace = (ROOT / f"docs/{name}.md").read_text("utf-8"), {}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if file := re.match(r"# (\S+\.(?:py|yaml))\n", block):
            (tmp_path / file[1]).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / file[1]).write_text(block)
        elif language == "python":
            exec(block, namespace)
        elif language == "sh":
            for line in block.replace("\\\n", " ").splitlines():
                _, _, module, *arguments = shlex.split(line, comments=True)
                monkeypatch.setattr(sys, "argv", [module, *arguments])
                runpy.run_module(module, run_name="__main__")
    assert list(tmp_path.glob("outputs/*/result.json"))
