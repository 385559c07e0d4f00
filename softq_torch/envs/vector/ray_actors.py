"""A copy as a Ray actor, on this machine or on a cluster."""

import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self
from unittest.mock import patch

from softq_torch.envs.faults import LostCopyError, SharedState
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.vector.subprocesses import kill_all, offspring_of
from softq_torch.envs.vector.workers import CLOSING_SECONDS, RemoteWorker, Server, packed
from softq_torch.support.ray_start import started_ray

_runs: set[SharedState] = set()  # those that use Ray now
_is_ours = False  # whether one of them connected it


class RayWorker(RemoteWorker):
    def __init__(self, recipe: EnvRecipe, index: int) -> None:
        content = packed(recipe)
        if recipe.shared not in _runs:
            recipe.shared.resources.enter_context(_connected(recipe.shared))
        super().__init__(recipe, index)
        self._ray: Any = sys.modules["ray"]
        # With a core reserved for each, more copies than cores would wait for ever.
        actor = self._ray.remote(num_cpus=0, scheduling_strategy="SPREAD")(_Actor)
        self._actor = actor.remote(str(Path.cwd()), sys.path)
        self._reply = self._actor.start.remote(content, index)

    @classmethod
    def close_all(cls, workers: Sequence[Self]) -> None:
        if not workers:
            return
        ray = workers[0]._ray
        with suppress(Exception):  # the cluster may be gone
            try:
                closing = [worker._actor.close.remote() for worker in workers]
                ray.wait(closing, num_returns=len(closing), timeout=CLOSING_SECONDS)
            finally:
                for worker in workers:
                    ray.kill(worker._actor)

    @classmethod
    def _answered(cls, workers: Sequence[Self], seconds: float) -> list[Self]:
        ray, replies = workers[0]._ray, [worker._reply for worker in workers]
        if seconds:
            ray.wait(replies, timeout=seconds)
        ready = ray.wait(replies, num_returns=len(replies), timeout=0)[0]
        return [worker for worker in workers if worker._reply in ready]

    def _post(self, message: bytes) -> None:
        self._reply = self._actor.answer.remote(message)

    def _fetch(self) -> bytes:
        try:
            return self._ray.get(self._reply)
        except self._ray.exceptions.RayError as error:
            cause = " ".join(str(error).split())[-400:]
            raise LostCopyError(f"The Ray worker of {self.name} died. Ray says: {cause}") from None


class _Actor(Server):
    def __init__(self, folder: str, paths: list[str]) -> None:
        # Where the machines share a disk, relative paths and modules are found as in the trainer.
        with suppress(OSError):
            os.chdir(folder)
        sys.path += [path for path in [folder, *paths] if path not in sys.path]
        if hasattr(signal, "pthread_sigmask"):  # Ray blocks it, and a simulator would inherit that
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])

    def close(self) -> None:
        offspring = offspring_of(os.getpid())
        super().close()
        kill_all(offspring)


@contextmanager
def _connected(run: SharedState) -> Iterator[None]:
    """Use the caller's Ray, or else the one at ``RAY_ADDRESS``, or else start one."""
    global _is_ours
    address, on_error = os.environ.get("RAY_ADDRESS") or "local", sys.excepthook
    with patch.dict(os.environ):
        ray, is_new = started_ray("env.vectorization=ray", "RAY_ADDRESS", address=address)
    sys.excepthook = on_error
    _is_ours |= is_new
    _runs.add(run)
    try:
        yield
    finally:
        _runs.remove(run)
        if _is_ours and not _runs:
            _is_ours = False
            ray.shutdown()
