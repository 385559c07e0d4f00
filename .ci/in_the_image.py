"""Train, compile, stop on SIGTERM, resume and serve TensorBoard, inside the image."""

import json
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

RUN = Path("/outputs/run")
TRAIN = sys.executable, "-m", "softq_torch.train", f"hydra.run.dir={RUN}", "resume=auto"
SETTINGS = "compile=true", "total_steps=100000", "checkpoint.every_steps=10000"


def wait_for(what: str, has_happened: Callable[[], object], process: subprocess.Popen) -> None:
    deadline = time.monotonic() + 900
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(OSError):
            if has_happened():
                return print(f"ok  {what}", flush=True)
        time.sleep(0.2)
    process.kill()
    raise SystemExit(f"This did not happen: {what}")


def result() -> dict:
    return json.loads((RUN / "result.json").read_text())


first = subprocess.Popen([*TRAIN, *SETTINGS])
wait_for("it trains", (RUN / "checkpoints/best.pt").exists, first)
first.terminate()
assert (first.wait(), result()["status"]) == (143, "interrupted")
assert list(Path("/outputs/.cache").glob("*.pt2"))
print(f"ok  it compiles, and saves on SIGTERM at step {result()['steps']:,}", flush=True)

subprocess.run([*TRAIN, *SETTINGS], check=True)
assert result()["status"] == "finished"
assert max(entry["mean"] for entry in result()["evals"]) >= 475
print("ok  it resumes, and solves CartPole", flush=True)

with socket.create_server(("127.0.0.1", 0)) as free:
    port = free.getsockname()[1]
board = subprocess.Popen(["tensorboard", "--logdir=/outputs", "--host=127.0.0.1", f"--port={port}"])
tags = f"http://127.0.0.1:{port}/data/plugin/scalars/tags"
wait_for("TensorBoard serves it", lambda: b"eval/" in urllib.request.urlopen(tags).read(), board)
board.terminate()
board.wait()
