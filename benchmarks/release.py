"""Running a benchmark's process on an earlier commit's product, and on one core."""

import atexit
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

RELEASE = "4ff0112"
ROOT = Path(__file__).parents[1]


@cache
def checkout(commit: str = RELEASE) -> Path:
    """Return a folder with that commit's product, which lasts as long as this process."""
    folder = Path(mkdtemp())
    atexit.register(shutil.rmtree, folder)
    archive = subprocess.check_output(["git", "archive", commit, "softq_torch", "conf"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def start(module: str, *arguments: str, released: bool = False, **options: Any) -> subprocess.Popen:
    path = os.pathsep.join(map(str, [checkout(), ROOT] if released else [ROOT]))
    core = {min(os.sched_getaffinity(0))}  # EnvPool and JAX would use a second one
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        env=os.environ | {"PYTHONPATH": path},
        preexec_fn=lambda: os.sched_setaffinity(0, core),
        stdout=subprocess.PIPE,
        text=True,
        **options,
    )


def result_of(module: str, *arguments: str, released: bool = False) -> dict[str, Any]:
    """Run a module whose last line is a result in the shape of ``result.json``."""
    process = start(module, *arguments, released=released)
    lines = process.communicate()[0].splitlines()
    # After Ctrl-C ``fit`` returns as usual, and half a run would be stored as a whole one.
    result = {} if process.returncode else json.loads(lines[-1])
    if not result or (result.get("status") == "interrupted" and not result["stopped_by_callback"]):
        raise SystemExit(f"{module} {' '.join(arguments)} did not finish, and is not stored.")
    return result
