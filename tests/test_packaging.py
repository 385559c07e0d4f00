"""What the files that install the package promise each other. CI trains from a built wheel."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from softq_torch.config.job import compose_job

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]


def sources(folder):
    return [path.read_text(encoding="utf-8") for path in (ROOT / folder).rglob("*.py")]


def test_every_requirement_has_a_plain_pin_within_its_range():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = [re.fullmatch(r"([\w.-]+)==([\w.]+)", line) for line in lines if line[0] != "#"]
    assert all(pins), "no address, marker or local version"
    versions = {canonicalize_name(pin[1]): pin[2] for pin in pins}
    for group in PROJECT["dependencies"], *EXTRAS.values():
        for requirement in map(Requirement, group):
            assert versions[canonicalize_name(requirement.name)] in requirement.specifier


def test_every_extra_that_an_error_names_exists():
    code = "".join(sources("softq_torch"))
    named = set(re.findall(r'import_extra\(\s*"[\w.]+",\s*"(\w+)"', code))
    assert named
    assert named <= EXTRAS.keys()


def test_make_test_installs_and_the_manual_lists_every_extra():
    installed = re.search(r"^EXTRAS := (.*)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1]
    assert set(installed.split(",")) == EXTRAS.keys()
    manual = (ROOT / "docs/install.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `(\w+)` \|", manual, re.MULTILINE)) == EXTRAS.keys()


def test_the_losses_import_only_torch():
    imported = set()
    for source in sources("softq_torch/losses"):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module)
    outside = {name.split(".")[0] for name in imported if not name.startswith("softq_torch.losses")}
    assert outside - sys.stdlib_module_names == {"torch"}


@pytest.mark.parametrize(
    ("system", "machine", "extras"),
    [
        ("linux", "aarch64", {"classic-control"}),
        ("linux", "x86_64", {"classic-control", "box2d"}),
        ("darwin", "arm64", {"classic-control", "box2d"}),
    ],
)
def test_arm_linux_gets_pygame_but_no_box2d(system, machine, extras):
    platform = {"sys_platform": system, "platform_machine": machine}
    wanted = [r for r in map(Requirement, PROJECT["dependencies"]) if r.name == "gymnasium"]
    applying = [r for r in wanted if not r.marker or r.marker.evaluate(platform)]
    assert set().union(*(r.extras for r in applying)) == extras


@pytest.mark.parametrize(
    ("build", "source"), [("", "--constraint constraints.txt"), ("cpu", r"--index-url \S+/whl/cpu")]
)
def test_the_image_asks_for_the_chosen_build_of_the_pinned_pytorch(build, source):
    step = re.search(r"^RUN (if .*?)\n\n", (ROOT / "Dockerfile").read_text(), re.M | re.S)[1]
    script = f'pip() {{ echo "$@"; }}; TORCH_BUILD={build}; {step}'
    asked = subprocess.check_output(["sh", "-c", script], cwd=ROOT, text=True)
    assert re.fullmatch(rf"install {source} torch==[\d.]+\n", asked)


def test_compose_resumes_on_the_volume_that_tensorboard_shows_on_loopback():
    services = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]
    trainer, tensorboard = services["trainer"], services["tensorboard"]
    job = compose_job(trainer["command"])
    job.config()
    assert job.resume == "auto"
    [volume] = trainer["volumes"]
    assert job.run_dir.is_relative_to(volume.split(":")[1])
    assert tensorboard["volumes"] == [f"{volume}:ro"]
    assert trainer["build"]["args"] == {"TORCH_BUILD": "${TORCH_BUILD:-}", "EXTRAS": "${EXTRAS:-}"}
    assert job.config().device == "cuda"
    assert tensorboard["build"] == trainer["build"]
    assert [port.split(":")[0] for port in tensorboard["ports"]] == ["127.0.0.1"]
