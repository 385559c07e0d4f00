"""Files that are slow to build, kept on the disk under the hash of what they depend on."""

import hashlib
import logging
import os
import shutil
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from filelock import FileLock, Timeout

from softq_torch.errors import UserError
from softq_torch.support.files import expand_home, replacing

log = logging.getLogger(__name__)

_LONGEST_WAIT_SECONDS, _MOST_KEPT = 300.0, 100


def cache_folder() -> Path:
    shared = expand_home(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "softq_torch"
    return expand_home(os.environ.get("SOFTQ_CACHE") or shared)


@contextmanager
def cached(description: str, build: Callable[[Path], None]) -> Iterator[Path]:
    """Give the path of the archive that ``build`` writes, and call that only if it is missing.

    A file gets its name once it is whole, and the system frees a killed builder's lock.
    """
    kept = cache_folder() / f"{hashlib.sha256(description.encode()).hexdigest()[:32]}.pt2"
    with ExitStack() as held:
        if not _is_whole(kept):
            writable = _lock(kept, held)
            if not _is_whole(kept):  # another job may have built it meanwhile
                built = Path(held.enter_context(TemporaryDirectory()), kept.name)
                build(built)
                if not (writable and _store(built, kept)):
                    log.warning(
                        f"{kept.parent} cannot be written, so the next run will compile again. "
                        "Set SOFTQ_CACHE to a folder that you can write to."
                    )
                    kept = built
        with suppress(OSError):
            os.utime(kept)
            _prune(cache_folder())
        yield kept


def _prune(folder: Path) -> None:
    """Keep the files that were used last."""
    files = sorted(folder.glob(f"{'[0-9a-f]' * 32}.pt2"), key=lambda file: file.stat().st_mtime)
    for file in files[:-_MOST_KEPT]:
        file.unlink()
        file.with_suffix(".lock").unlink(missing_ok=True)


def _lock(path: Path, held: ExitStack) -> bool:
    lock = FileLock(path.with_suffix(".lock"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        try:
            held.enter_context(lock.acquire(blocking=False))
        except Timeout:
            log.info("Waiting for another job, which is compiling the same code.")
            # With no flock, a killed builder's lock stays. Two builds of one file do no harm.
            with suppress(Timeout):
                held.enter_context(lock.acquire(timeout=_LONGEST_WAIT_SECONDS))
    except NotImplementedError:  # this file system has no locks
        pass
    except OSError:
        return False
    return True


def _store(built: Path, kept: Path) -> bool:
    try:
        with built.open("rb") as source, replacing(kept) as file:
            shutil.copyfileobj(source, file)
    except UserError:
        return False
    return True


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False
