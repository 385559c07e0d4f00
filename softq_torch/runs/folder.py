"""A run's folder: who may write to it, and its small files."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from softq_torch.errors import UserError
from softq_torch.support.files import RESULT_VERSION, replacing, write_failure


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoints = path / "checkpoints"
        self.last = self.checkpoints / "last.pt"
        self.best = self.checkpoints / "best.pt"
        self.result = path / "result.json"

    def holds_run(self) -> bool:
        return any(file.exists() for file in (self.last, self.best, self.result))

    def stamp(self) -> tuple[int, int] | None:
        """Return what changes whenever ``last.pt`` is replaced."""
        status = self.last.stat() if self.last.exists() else None
        return status and (status.st_ino, status.st_mtime_ns)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the folder's only writer. The system lets go of the lock however the process ends."""
        lock = FileLock(self.path / ".lock", timeout=1)
        try:
            self.checkpoints.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise UserError(
                f"Another process is training in {self.path}. "
                "Wait for it, stop it, or choose another hydra.run.dir."
            ) from None
        except OSError as error:
            raise unwritable(self.path, error) from None
        try:
            yield
        finally:
            lock.release()

    def write_text(self, name: str, text: str) -> None:
        path = self.path / name
        try:
            path.parent.mkdir(exist_ok=True)
        except OSError as error:
            raise write_failure(path, error) from None
        with replacing(path) as file:
            file.write(text.encode())

    def write_result(self, result: Mapping[str, Any]) -> None:
        stamped = {"format_version": RESULT_VERSION, **result}
        self.write_text(self.result.name, json.dumps(stamped, indent=1) + "\n")


def unwritable(path: Path | str, error: OSError) -> UserError:
    return UserError(
        f"hydra.run.dir={path} cannot be written: {error.strerror}. "
        "Choose a folder that you can write to."
    )
