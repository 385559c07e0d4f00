"""What a run prints: a progress bar on a terminal or in a notebook, and plain lines elsewhere."""

import importlib
import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from tqdm import tqdm

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    def __init__(self, steps: int, total_steps: int) -> None:
        self._total = total_steps
        self._bar = None
        if log.isEnabledFor(logging.INFO) and (bar := _kind_of_bar()):
            self._bar = bar(
                total=total_steps, initial=steps, unit=" steps", unit_scale=True, dynamic_ncols=True
            )
        self._scores: dict[str, float] = {}
        self._printed_at, self._printed_steps = time.monotonic(), steps

    def note(self, name: str, score: float) -> None:
        self._scores[name] = score
        if self._bar is not None:
            self._bar.set_postfix_str(self._score_text(), refresh=False)

    def show(self, steps: int) -> None:
        if self._bar is not None:
            self._bar.update(min(steps, self._total) - self._bar.n)
        elif (elapsed := time.monotonic() - self._printed_at) >= _SECONDS_BETWEEN_LINES:
            rate = (steps - self._printed_steps) / elapsed
            left = tqdm.format_interval(max(self._total - steps, 0) / rate) if rate else "?"
            parts = f"step {steps:,} of {self._total:,}", f"{rate:,.0f} steps/s", f"{left} left"
            log.info(", ".join(filter(None, [*parts, self._score_text()])))
            self._printed_at, self._printed_steps = time.monotonic(), steps

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _score_text(self) -> str:
        return ", ".join(f"{name} {score:.4g}" for name, score in self._scores.items())


def _kind_of_bar() -> Any:
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):  # a notebook, whose output is no tty
        with warnings.catch_warnings(action="ignore"):  # with no ipywidgets, it is the text bar
            return importlib.import_module("tqdm.auto").tqdm
    return tqdm if sys.stderr.isatty() else None


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warning = record.levelno >= logging.WARNING
        stream = sys.stderr if warning else sys.stdout
        text = ("Warning: " if warning else "") + record.getMessage()
        encoding = getattr(stream, "encoding", None) or "utf-8"
        with suppress(OSError):  # a closed pipe or a full log file is no reason to lose a run
            tqdm.write(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)
            stream.flush()


@contextmanager
def printing_messages(quiet: bool = False) -> Iterator[None]:
    """Print the package's log messages, clear of the progress bar. If ``quiet``, warnings."""
    logger, handler = logging.getLogger("softq_torch"), _Handler()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(max(level, logging.WARNING) if quiet else level or logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
