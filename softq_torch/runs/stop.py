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

# Process groups and wrappers such as make deliver one key press more than once.
_SAME_PRESS_SECONDS = 1.0


@dataclass
class StopRequest:
    requested: bool = False
    signal_number: int | None = None


@contextmanager
def stop_on_signals(on_request: Callable[[], None] = lambda: None) -> Iterator[StopRequest]:
    """A second Ctrl-C stops at once, which is the way out of an env that hangs."""
    stop = StopRequest()
    first_time = 0.0

    def handle(number: int, frame: FrameType | None) -> None:
        nonlocal first_time
        if not stop.requested:
            stop.requested, stop.signal_number, first_time = True, number, time.monotonic()
            on_request()
        elif number == signal.SIGINT and time.monotonic() - first_time > _SAME_PRESS_SECONDS:
            raise KeyboardInterrupt

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [signal.SIGINT, signal.SIGTERM] if in_main_thread else []
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield stop
    finally:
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
