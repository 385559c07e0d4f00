"""One job of a sweep, in a process of its own.

So a crash or the out-of-memory killer takes one job alone, no job inherits another's state, and
each can be given its own GPU.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, Literal, TextIO

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from softq_torch.config.job import Job
from softq_torch.envs.stop import ignore_stop_signals, request_stop
from softq_torch.errors import UserError, import_extra
from softq_torch.launch.devices import sharing_gpus
from softq_torch.launch.start import launch

_POLL_SECONDS = 0.2
_SECONDS_TO_SAVE = 3.0
_LONGEST_ERROR = 1000  # well within a pipe's buffer, so that sending never blocks


@dataclass(frozen=True)
class Report:
    status: Literal["finished", "diverged", "failed", "interrupted", "not started"]
    score: float | None = None
    error: str = ""


@dataclass(frozen=True)
class RunJob:
    """The function that a launcher calls for each job, perhaps on another machine."""

    shared: Path  # a folder that the sweep and all its jobs see
    stop_file: Path  # exists once the sweep was told to stop
    parallel: bool

    def __call__(self, composed: DictConfig) -> Report:
        settings = HydraConfig.get()
        # The sweep has checked the folder, so a run in it is this job's, from before a pre-emption.
        job = replace(
            Job.from_hydra(composed, settings, settings.runtime.output_dir), resume="auto"
        )
        report = Report("not started")
        while not self.stop_file.exists():
            with _postponing_scheduler_signals() as received:
                report = self._supervise(job, received)
            # Slurm follows its SIGTERM with a kill or a requeue. A job that ended of its own accord
            # in between would count as complete, so it saves and trains on.
            if not (received and report.status == "interrupted"):
                break
        with suppress(OSError):
            job.run_dir.rmdir()  # Hydra made it, and it is empty if no run began
        return report

    def _supervise(self, job: Job, received: list[int]) -> Report:
        # A fork does not import torch anew, but is safe only on Linux, and not amid Ray's threads.
        can_fork = sys.platform == "linux" and "ray" not in sys.modules
        context: Any = multiprocessing.get_context("fork" if can_fork else "spawn")
        # A spawned child would look for this process's start method, and not know joblib's.
        multiprocessing.set_start_method(None, force=True)
        reader, writer = context.Pipe(duplex=False)
        # Process.terminate would give a job on Windows no time to save.
        stop_reader, stop_writer = context.Pipe(duplex=False)
        process = context.Process(target=self._train, args=(job, writer, stop_reader))
        process.start()
        with reader, writer, stop_reader, stop_writer:
            try:
                while process.is_alive() and not (received or self.stop_file.exists()):
                    process.join(_POLL_SECONDS)
                stop_writer.send("stop")
                while process.is_alive():
                    process.join(_POLL_SECONDS)
            finally:
                process.join(_SECONDS_TO_SAVE)
                process.kill()
            if reader.poll():
                return reader.recv()
        if received or self.stop_file.exists():  # it was still starting
            return Report("interrupted")
        cause = "It crashed, or the system killed it for its memory."
        return Report(
            "failed", error=f"Its process died with exit code {process.exitcode}. {cause}"
        )

    def _train(self, job: Job, writer: Connection, stop_reader: Connection) -> None:
        # The run listens while it can answer with a checkpoint, and a thread keeps asking.
        ignore_stop_signals()
        for number in _scheduler_signals():
            signal.signal(number, signal.SIG_IGN)
        threading.Thread(target=_stop_when_told, args=(stop_reader,), daemon=True).start()
        if self.parallel:
            sys.stdout = _Labelled(sys.stdout, job.run_dir.name)
            sys.stderr = _Labelled(sys.stderr, job.run_dir.name)
        try:
            with sharing_gpus(job.values["device"], self.shared):
                result = launch(job).result
            report = Report(result["status"], (result["final_eval"] or {}).get("mean"))
        except KeyboardInterrupt:
            report = Report("interrupted")
        except UserError as error:
            print(f"Error: {error}", file=sys.stderr)
            report = Report("failed", error=str(error)[:_LONGEST_ERROR])
        except Exception as error:
            traceback.print_exc()
            report = Report("failed", error=f"{type(error).__name__}: {error}"[:_LONGEST_ERROR])
        with suppress(BrokenPipeError):
            writer.send(report)


def _stop_when_told(stop_reader: Connection) -> None:
    """The supervisor's death counts as being told."""
    supervisor = multiprocessing.parent_process()
    assert supervisor is not None
    wait([stop_reader, supervisor.sentinel])
    while True:
        request_stop()
        time.sleep(_POLL_SECONDS)


def _scheduler_signals() -> list[int]:
    if "SUBMITIT_FOLDER" not in os.environ:
        return []
    name = import_extra("submitit", "submitit", "This job").JobEnvironment.USR_SIG
    return [signal.SIGTERM, signal.Signals[f"SIG{name}"]]


@contextmanager
def _postponing_scheduler_signals() -> Iterator[list[int]]:
    """submitit requeues a job the moment it is warned, so it hears only once the run has saved."""
    received: list[int] = []
    previous = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in _scheduler_signals()
    }
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    for number in dict.fromkeys(received):
        signal.raise_signal(number)


class _Labelled:
    """A stream that several jobs share: whole lines under the job's name, and no progress bar."""

    def __init__(self, stream: TextIO, label: str) -> None:
        self._stream, self._label, self._unfinished = stream, label, ""

    def write(self, text: str) -> int:
        *lines, self._unfinished = (self._unfinished + text).split("\n")
        self._stream.write("".join(f"[{self._label}] {line}\n" for line in lines))
        self._stream.flush()
        return len(text)

    def isatty(self) -> bool:
        return False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
