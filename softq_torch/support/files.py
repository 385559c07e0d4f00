"""Writing a file whole or not at all."""

import codecs
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

from softq_torch.errors import UserError

FORMAT_VERSION = 7  # of checkpoints and recorded data sets
EXPLANATION = "explanation.json"  # in a run's folder. It has the version of a result.
RESULT_VERSION = 1  # of result.json, which may gain keys within a version

T = TypeVar("T")
_SECONDS_FOR_READERS = 20.0
_SECONDS_TO_REMOVE = 1.0
_POLL_SECONDS = 0.05


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place of ``path`` only once all of it is on the disk."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        try:
            when_free(lambda: partial.replace(path), _SECONDS_FOR_READERS)
        except PermissionError:
            raise UserError(
                f"Cannot replace {path}: another program keeps it open, or it is protected. What "
                "was saved earlier is intact. Close that program, or let it read a copy."
            ) from None
    except (OSError, RuntimeError) as error:
        # torch.save answers a failed write with a RuntimeError from its clean-up.
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        raise write_failure(path, cause) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def when_free(action: Callable[[], T], seconds: float) -> T:
    """Try for a while: Windows denies access to a file that is open, mapped or being replaced."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return action()
        time.sleep(_POLL_SECONDS)
    return action()


def remove(path: Path) -> None:
    when_free(lambda: path.unlink(missing_ok=True), _SECONDS_FOR_READERS)


def discard(path: Path) -> None:
    """Delete a file that is no longer needed. One that stays in use is not worth a run's end."""
    with suppress(PermissionError):
        when_free(lambda: path.unlink(missing_ok=True), _SECONDS_TO_REMOVE)


def write_failure(path: Path, error: OSError) -> UserError:
    return UserError(
        f"Cannot write {path}: {error.strerror or error}. What was saved earlier is intact. "
        "Free some space or choose a folder that you can write to."
    )


def expand_home(path: str | os.PathLike[str]) -> Path:
    """Expand ``~``, which a shell leaves alone after ``key=``. An unknown user's stays as it is."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark names. UTF-32's starts with UTF-16's."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-8-sig" if data.startswith(codecs.BOM_UTF8) else None
