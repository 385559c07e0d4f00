"""Writing a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from softq_torch.errors import UserError

# Of checkpoints, result.json and recorded data sets.
FORMAT_VERSION = 1


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place of ``path`` only once all of it is on the disk."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:
        # torch.save answers a failed write with a RuntimeError from its clean-up.
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        raise write_failure(path, cause) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_failure(path: Path, error: OSError) -> UserError:
    return UserError(
        f"Cannot write {path}: {error.strerror or error}. What was saved earlier is intact. "
        "Free some space or choose a folder that you can write to."
    )


def expand_home(path: str | os.PathLike[str]) -> Path:
    """Expand ``~``, which a shell leaves alone after ``key=``. An unknown user's stays as it is."""
    return Path(os.path.expanduser(path))  # noqa: PTH111
