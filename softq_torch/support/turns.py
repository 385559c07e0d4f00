"""Runs in several threads take turns, and each finds the process's settings as it left them.

The settings are swapped only when the turn goes to another run, so a lone run pays nothing.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

# Notes the process-wide settings as they are now, and returns what puts them back.
Snapshot = Callable[[], Callable[[], None]]

_TURN_SECONDS = 0.05


@dataclass
class _Run:
    snapshot: Snapshot
    restore: Callable[[], None] | None = None
    since: float = 0.0
    is_over: bool = False


class _Turns(threading.local):
    run: _Run | None = None  # the one that this thread holds the turn for


_mine = _Turns()
_lock, _queue = threading.Lock(), threading.Lock()
_owner: _Run | None = None  # whose settings are in force
_restore_callers: Callable[[], None] | None = None


@contextmanager
def taking_turns(snapshot: Snapshot) -> Iterator[None]:
    """Hold the turn for a run. Afterwards the settings are the caller's again."""
    global _owner
    with waiting():  # a run may start another
        _take(run := _Run(snapshot))
        try:
            yield
        finally:
            run.is_over = True
            if _mine.run:  # not if Ctrl-C came while it waited
                assert _restore_callers is not None
                _restore_callers()
                _owner = _mine.run = None
                _lock.release()


@contextmanager
def waiting() -> Iterator[None]:
    """Let other runs go on during the block."""
    if (run := _mine.run) is None:
        yield
        return
    _mine.run = None
    _lock.release()
    try:
        yield
    finally:
        _take(run)


@contextmanager
def between_turns() -> Iterator[None]:
    """Keep all other runs still, for a block that changes a setting and puts it back."""
    if _mine.run:
        yield
        return
    _acquire()
    try:
        yield
    finally:
        _lock.release()


def current() -> _Run | None:
    return _mine.run


@contextmanager
def resumed(run: _Run | None) -> Iterator[None]:
    """Take a run's turn again, from inside its :func:`waiting`."""
    if run is None or _mine.run or run.is_over:
        yield
        return
    _take(run)
    try:
        yield
    finally:
        if _mine.run:
            _mine.run = None
            _lock.release()


def offer_turn() -> None:
    if _queue.locked() and _mine.run and time.monotonic() - _mine.run.since > _TURN_SECONDS:
        with waiting():
            pass


def _acquire() -> None:
    with _queue:  # a bare lock would go straight back to the thread that let go of it
        _lock.acquire()


def _take(run: _Run) -> None:
    global _owner, _restore_callers
    _acquire()
    _mine.run, run.since = run, time.monotonic()
    if _owner is run:
        return
    if _owner is None:
        _restore_callers = run.snapshot()
    else:
        _owner.restore = _owner.snapshot()
    assert _restore_callers is not None
    (run.restore or _restore_callers)()
    _owner = run


def _forget_other_threads() -> None:
    """A forked process has none of them, and would wait for ever for a lock that one held."""
    global _lock, _queue, _owner
    _lock, _queue = threading.Lock(), threading.Lock()
    _owner = _mine.run = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
