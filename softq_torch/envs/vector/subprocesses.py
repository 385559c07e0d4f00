"""A copy in a process of its own, which may start others. They all end with it."""

import multiprocessing
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.util import Finalize
from types import ModuleType
from typing import Any, Self

import psutil

from softq_torch.envs.faults import LostCopyError, Overdue, raise_overdue
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.vector.workers import CLOSING_SECONDS, RemoteWorker, Server, packed
from softq_torch.errors import UserError

_STOP_SIGNALS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}
_SECONDS_TO_FINISH_A_CALL = 1.0
_IS_POSIX = os.name == "posix"


class ProcessWorker(RemoteWorker):
    def __init__(self, recipe: EnvRecipe, index: int) -> None:
        super().__init__(recipe, index)
        forks = _forks(recipe.start_method)
        context: Any = multiprocessing.get_context("fork" if forks else "spawn")
        self._pipe, theirs = context.Pipe()
        arguments = theirs, recipe if forks else packed(recipe), index, os.getpid()
        self._process = context.Process(target=_serve, args=arguments)
        # A script that was written for a fork may have no guard against being run again.
        script, hides_script = sys.modules["__main__"], sys.platform == "linux" and not forks
        try:
            sys.modules["__main__"] = ModuleType("__main__") if hides_script else script
            self._process.start()
        finally:
            sys.modules["__main__"] = script
        theirs.close()
        self._offspring: set[psutil.Process] = set()
        self._replies = 0
        # Also at the interpreter's exit, which would otherwise wait for the process.
        self._kill = Finalize(self, _kill, (self._process, self._offspring), exitpriority=0)

    @classmethod
    def close_all(cls, workers: Sequence[Self]) -> None:
        start = time.monotonic()
        try:
            for worker in workers:
                worker._offspring.update(offspring_of(worker._process.pid))
                worker._post(b"")
            for worker in workers:
                worker._join(start + _SECONDS_TO_FINISH_A_CALL)
                if worker.is_busy and _IS_POSIX and worker._process.is_alive():
                    os.kill(worker._process.pid, signal.SIGALRM)
            for worker in workers:
                worker._join(start + CLOSING_SECONDS)
        finally:
            for worker in workers:
                worker._kill()
                worker._pipe.close()

    @classmethod
    def _answered(cls, workers: Sequence[Self], seconds: float) -> list[Self]:
        if sys.platform != "linux":
            pipes = wait([worker._pipe for worker in workers], seconds)
            return [worker for worker in workers if worker._pipe in pipes]
        # The portable way takes four times as long, and asynchronous copies wait for that.
        poll, by_number = select.poll(), {worker._pipe.fileno(): worker for worker in workers}
        for number in by_number:
            poll.register(number, select.POLLIN)
        return [by_number[number] for number, _ in poll.poll(1000 * seconds)]

    def _post(self, message: bytes) -> None:
        with suppress(OSError):  # receive says what became of it
            self._pipe.send_bytes(message)

    def _fetch(self) -> bytes:
        self._replies += 1
        if self._replies & (self._replies - 1) == 0 and self._replies <= 8:
            # Once it has died, nothing shows which of the simulators that left its group were its.
            self._offspring.update(offspring_of(self._process.pid))
        with suppress(EOFError, OSError):
            if self._has_answered or self._pipe.poll():
                return self._pipe.recv_bytes()
        self._join(time.monotonic() + 1)
        raise LostCopyError(
            f"The subprocess of {self.name} died with exit code {self._process.exitcode}. It "
            "crashed, or the system killed it for its memory."
        )

    def _has_died(self) -> bool:
        return not self._process.is_alive()  # its own children may hold the pipe open

    def _join(self, deadline: float) -> None:
        while self._process.is_alive() and time.monotonic() < deadline:
            self._process.join(0.05)


def _forks(start_method: str) -> bool:
    """A fork does not import torch anew, but CUDA cannot be used in one once its parent has."""
    if start_method == "fork" and not _IS_POSIX:
        raise UserError("env.start_method=fork: Windows cannot fork. Use auto.")
    if start_method != "auto":
        return start_method == "fork"
    torch = sys.modules.get("torch")
    return sys.platform == "linux" and not (torch and torch.cuda.device_count())


def offspring_of(pid: int) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return psutil.Process(pid).children(recursive=True)
    return []


def kill_all(processes: Any) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()


def _kill(process: Any, offspring: set[psutil.Process]) -> None:
    kill_all(offspring)
    if _IS_POSIX:
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    process.join()


def _serve(pipe: Connection, recipe: EnvRecipe | bytes, index: int, trainer: int) -> None:
    _detach()
    threading.Thread(target=_outlive_nobody, args=(trainer,), daemon=True).start()
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)  # a fork has none of the trainer's threads
    server = Server()
    try:
        with suppress(Overdue, EOFError, OSError):
            pipe.send_bytes(server.start(recipe, index))
            while message := pipe.recv_bytes():
                pipe.send_bytes(server.answer(message))
        if _IS_POSIX:
            signal.signal(signal.SIGALRM, _hold_on)
        server.close()
    finally:
        _end_with_offspring()


def _detach() -> None:
    """The trainer needs its envs alive to save them, whoever else a signal to stop reaches."""
    for number in _STOP_SIGNALS:
        signal.signal(number, _hold_on)  # unlike SIG_IGN, a program that it starts forgets this
    if not _IS_POSIX:
        return
    os.setpgid(0, 0)  # a session of its own would escape the run's `nice` on Linux
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGALRM, raise_overdue)

    def unblock() -> None:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)

    def as_usual() -> None:
        for number, handler in _STOP_SIGNALS.items():
            if signal.getsignal(number) is _hold_on:
                signal.signal(number, handler)
        unblock()

    os.register_at_fork(
        before=lambda: signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS),
        after_in_parent=unblock,
        after_in_child=as_usual,
    )


def _hold_on(number: int, frame: Any) -> None:
    pass


def _outlive_nobody(trainer: int) -> None:
    """A trainer that is killed closes nothing."""
    while os.getppid() == trainer and psutil.pid_exists(trainer):
        time.sleep(0.5)
    if _IS_POSIX:
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGALRM)
    time.sleep(CLOSING_SECONDS)
    _end_with_offspring()


def _end_with_offspring() -> None:
    for stream in sys.stdout, sys.stderr:
        with suppress(Exception):
            stream.flush()
    kill_all(offspring_of(os.getpid()))
    if _IS_POSIX:
        os.killpg(0, signal.SIGKILL)
    os._exit(0)
