"""Turning Ctrl-C and SIGTERM into a request that the loop answers between two steps."""

import _thread
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType

from softq_torch.envs.faults import Abandoned, is_waiting_for_an_env

# Process groups and wrappers such as make deliver one key press more than once.
_SAME_PRESS_SECONDS = 1.0
# Saving and closing must also fit in the half minute that schedulers leave before they kill.
PATIENCE_SECONDS = 8.0


@dataclass
class StopRequest:
    requested: bool = False
    signal_number: int | None = None


@contextmanager
def stop_on_signals(on_request: Callable[[], None] = lambda: None) -> Iterator[StopRequest]:
    """A second Ctrl-C stops at once. An env that keeps the run waiting is given up on."""
    stop, is_over = StopRequest(), threading.Event()
    first_time = 0.0

    def handle(number: int, frame: FrameType | None) -> None:
        nonlocal first_time
        if not first_time:
            stop.requested, stop.signal_number, first_time = True, number, time.monotonic()
            reminder.start()
            on_request()
        elif number == signal.SIGINT and time.monotonic() - first_time > _SAME_PRESS_SECONDS:
            raise KeyboardInterrupt
        elif time.monotonic() - first_time >= PATIENCE_SECONDS and is_waiting_for_an_env(frame):
            raise Abandoned

    def remind() -> None:
        """Only a signal gets the main thread out of a call that blocks."""
        pause = PATIENCE_SECONDS
        while not is_over.wait(pause):
            pause = 1.0
            if hasattr(signal, "pthread_kill"):
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
            else:
                request_stop()

    reminder = threading.Thread(target=remind, daemon=True)
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [signal.SIGINT, signal.SIGTERM] if in_main_thread else []
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield stop
    finally:
        is_over.set()
        if reminder.is_alive():
            reminder.join()
        for number, handler in previous.items():
            signal.signal(number, handler)


def request_stop() -> None:
    """Act as SIGTERM does, from any thread. On Windows, sending the signal would be a hard kill."""
    _thread.interrupt_main(signal.SIGTERM)


def ignore_stop_signals() -> None:
    """For a process that another one stops when the time is right."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)


def exit_on_sigterm() -> None:
    """This is the default, except for a container's first process, which would not hear it."""
    signal.signal(signal.SIGTERM, lambda number, _: os._exit(128 + number))
