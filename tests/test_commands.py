"""The commands, as real processes."""

import json
import os
import pty
import shlex
import signal
import subprocess
import sys
import termios
import time

import numpy as np
import psutil
import pytest
from PIL import Image

from tests.helpers import SHALLOW, brief, checkpoint, plain_score, run, start, toy


def complaints(stderr):
    """So brief a run may be told that it has not learned."""
    return [line for line in stderr.splitlines() if "of random actions" not in line]


def test_a_plain_run_never_imports_the_compiler_which_takes_seconds(tmp_path):
    script = (
        "import softq_torch, sys\n"
        "for env in 'CartPole-v1', 'Pendulum-v1':\n"
        f"    softq_torch.fit(env, {brief()}, quiet=True)\n"
        "sys.exit('torch._dynamo' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0


def test_train_evaluate_and_export_in_a_folder_with_an_awkward_name(tmp_path):
    folder = tmp_path / "my rün's lr=1 (2)"
    trained = run("train", *brief(SHALLOW, f"hydra.run.dir={folder}"), cwd=tmp_path)
    assert (trained.returncode, complaints(trained.stderr)) == (0, [])
    assert shlex.split(trained.stdout.splitlines()[-1])[-3:] == [
        "tensorboard",
        "--logdir",
        str(folder),
    ]

    outputs = "video=film.gif", "record=data.npz"
    evaluated = run(
        "evaluate", f"run={folder}", "episodes=23", "epsilon=0.5", *outputs, cwd=tmp_path
    )
    score = json.loads(evaluated.stdout.splitlines()[-1])
    data = np.load(tmp_path / "data.npz")
    lengths = data["episode_lengths"]
    assert plain_score(score) == pytest.approx(
        {"mean": lengths.mean(), "std": lengths.std(), "episodes": 23}
    )
    assert len(data["observations"]) == len(data["actions"]) + 23
    assert set(np.exp(data["behavior_log_prob"]).round(3)) == {0.25, 0.75}
    with Image.open(tmp_path / "film.gif") as film:
        assert film.n_frames > 5

    refused = run("export", f"run={folder}", f"to={folder}/checkpoints/last.pt")
    assert (refused.returncode, "must end in .onnx" in refused.stderr) == (1, True)
    exported = run("export", f"run={folder}", "to=policy.onnx", cwd=tmp_path)
    assert (exported.returncode, exported.stderr) == (0, "")
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {folder.name, "data.npz", "film.gif", "policy.onnx"}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("gamma=2", "gamma=2"),
        ("gama=1", "Did you mean gamma"),
        ("hydra.run.dir=/dev/null/run", "cannot be written"),
    ],
)
def test_bad_input_gives_a_short_message_and_no_folder(tmp_path, override, message):
    refused = run("train", override, cwd=tmp_path)
    assert refused.returncode == 1
    assert message in refused.stderr
    assert refused.stderr.startswith("Error: ")
    assert len(refused.stderr.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_an_error_in_the_users_code_keeps_its_traceback(tmp_path):
    failed = run("train", *brief(*toy("Faulty", fault="raise", at=5)), cwd=tmp_path)
    assert failed.returncode == 1
    assert 'raise ZeroDivisionError("the user\'s own bug")' in failed.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_the_process_group_saves_the_run_and_prints_how_to_resume(tmp_path, number):
    folder = tmp_path / "a run"
    overrides = "total_steps=9e5", "env.vectorization=subprocess", "eval.every_steps=100"
    with start(
        "train", *brief(*overrides, f"hydra.run.dir={folder}"), start_new_session=True
    ) as process:
        try:
            while process.poll() is None and not (folder / "checkpoints/best.pt").exists():
                time.sleep(0.05)
            workers = psutil.Process(process.pid).children()
            os.killpg(process.pid, number)
            out, err = process.communicate(timeout=120)
        finally:
            process.kill()
    assert (process.returncode, err) == (128 + number, "")
    assert len(workers) >= 3
    assert not psutil.wait_procs(workers, timeout=30)[1]
    result = json.loads((folder / "result.json").read_text())
    assert (result["status"], result["steps"]) == ("interrupted", checkpoint(folder)["steps"])

    printed = shlex.split(out.splitlines()[-1])
    assert printed[:4] == ["Resume:", "python", "-m", "softq_torch.train"]
    resumed = run("train", *printed[4:], f"total_steps={result['steps'] + 50}", cwd=tmp_path)
    assert (resumed.returncode, complaints(resumed.stderr)) == (0, [])
    assert list(tmp_path.iterdir()) == [folder]


def test_a_terminal_gets_a_progress_bar(tmp_path):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 140))
    command = [sys.executable, "-m", "softq_torch.train", *brief("log.every_steps=100")]
    subprocess.run(command, stderr=theirs, stdout=subprocess.DEVNULL, cwd=tmp_path, check=True)
    last_bar = complaints(os.read(ours, 2**16).decode().replace("\r\n", "\n").strip())[-1]
    os.close(ours)
    os.close(theirs)
    assert all(part in last_bar for part in ("100%", "<00:00", "steps/s", "return", "evaluation"))
