"""Where one copy lives, and how it is asked something."""

import logging
import math
import pickle
import re
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

import cloudpickle
import gymnasium as gym

from softq_torch.envs import registry
from softq_torch.envs.faults import FAILURES, Abandoned, LostCopyError, may_hang
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.vector.instance import EnvInstance
from softq_torch.errors import UserError
from softq_torch.support import turns

log = logging.getLogger(__name__)

CLOSING_SECONDS = 5.0
_STARTING_SECONDS = 120.0
_SLACK_SECONDS = 2.0  # a copy that can break into its own call says more, so it goes first
_POLL_SECONDS = 0.2


class Worker:
    """Each :meth:`send` is followed by one :meth:`receive`, and so is the making of a worker."""

    def send(self, method: str, *arguments: Any, env_calls: int = 1) -> None:
        """Ask for a method of the instance, which calls the env up to ``env_calls`` times."""
        raise NotImplementedError

    def receive(self) -> Any:
        raise NotImplementedError

    def call(self, method: str, *arguments: Any, env_calls: int = 1) -> Any:
        self.send(method, *arguments, env_calls=env_calls)
        return self.receive()

    @classmethod
    def close_all(cls, workers: Sequence[Self]) -> None:
        raise NotImplementedError


class LocalWorker(Worker):
    instance: EnvInstance | None = None

    def __init__(self, recipe: EnvRecipe, index: int) -> None:
        self._asked: tuple[Any, ...] = recipe, index

    def send(self, method: str, *arguments: Any, env_calls: int = 1) -> None:
        self._asked = method, *arguments

    @may_hang
    def receive(self) -> Any:
        if self.instance is not None:
            return self.instance.answer(*self._asked)
        self.instance = EnvInstance(*self._asked)
        return None

    @classmethod
    @may_hang
    def close_all(cls, workers: Sequence[Self]) -> None:
        for worker in workers:
            instance, worker.instance = worker.instance, None
            with suppress(Abandoned):
                _close(instance)


class RemoteWorker(Worker):
    """In another process, which may die or fall silent."""

    def __init__(self, recipe: EnvRecipe, index: int) -> None:
        self.name = f"env {index} ({recipe.id})"
        self._timeout = recipe.timeout_seconds or math.inf
        self._deadline = time.monotonic() + self._timeout + _STARTING_SECONDS
        self.is_busy, self._has_answered, self._looked_at = True, False, time.monotonic()

    def send(self, method: str, *arguments: Any, env_calls: int = 1) -> None:
        try:
            message = (pickle if method == "step" else cloudpickle).dumps((method, *arguments))
        except Exception as error:
            raise UserError(f"That value cannot be sent to another process: {error}") from None
        self._deadline = time.monotonic() + self._timeout * env_calls + _SLACK_SECONDS
        self.is_busy = True
        self._post(message)

    @may_hang
    def receive(self) -> Any:
        if not self._has_answered:
            self.wait_for_any([self])
        if not (self._has_answered or self._answered([self], 0) or self._has_died()):
            raise LostCopyError(
                f"The process of {self.name} did not answer within "
                f"env.timeout_seconds={self._timeout:g}."
            )
        reply = self._fetch()
        self.is_busy = self._has_answered = False
        result, error, trace = pickle.loads(reply)
        if error is None:
            return result
        raise error from (None if isinstance(error, UserError) else _RemoteError(trace))

    @classmethod
    @may_hang
    def wait_for_any(cls, workers: Sequence[Self], block: bool = True) -> list[Self]:
        """Return those whose :meth:`receive` would not wait."""
        found = cls._answered(workers, 0)
        while True:
            for worker in found:
                worker._has_answered = True
            now = time.monotonic()
            found += [
                worker for worker in workers if not worker._has_answered and worker._is_lost(now)
            ]
            if found or not block:
                return found
            with turns.waiting():
                found = cls._answered(workers, _POLL_SECONDS)

    def _is_lost(self, now: float) -> bool:
        if now < self._looked_at + _POLL_SECONDS:
            return False
        self._looked_at = now
        return now > self._deadline or self._has_died()

    @classmethod
    def _answered(cls, workers: Sequence[Self], seconds: float) -> list[Self]:
        raise NotImplementedError

    def _post(self, message: bytes) -> None:
        raise NotImplementedError

    def _fetch(self) -> bytes:
        """Return the reply, or raise ``LostCopyError``."""
        raise NotImplementedError

    def _has_died(self) -> bool:
        return False


class Server:
    """The other end of a :class:`RemoteWorker`."""

    instance: EnvInstance | None = None

    def start(self, recipe: EnvRecipe | bytes, index: int) -> bytes:
        try:
            if isinstance(recipe, bytes):
                recipe, spec, of_the_script = pickle.loads(recipe)
                vars(sys.modules["__main__"]).update(of_the_script)
                assert isinstance(recipe, EnvRecipe)
                if spec:
                    with suppress(UserError):
                        registry.find_spec(recipe.id)
                    gym.registry.setdefault(spec.id, spec)
            self.instance = EnvInstance(recipe, index)
        except FAILURES as error:
            return _failure(error)
        return pickle.dumps((None, None, ""))

    def answer(self, message: bytes) -> bytes:
        assert self.instance is not None
        try:
            method, *arguments = pickle.loads(message)
            result = self.instance.answer(method, *arguments)
            return (pickle if method == "step" else cloudpickle).dumps((result, None, ""))
        except FAILURES as error:
            return _failure(error)

    def close(self) -> None:
        instance, self.instance = self.instance, None
        _close(instance)


def packed(recipe: EnvRecipe) -> bytes:
    """For a process that inherits nothing, such as an id that the user's script registered."""
    spec = registry.find_spec(recipe.id) if recipe.is_registered else None
    named = re.findall(r"__main__[.:](\w+)", repr((recipe.wrappers, spec)))
    of_the_script = {k: v for k, v in vars(sys.modules["__main__"]).items() if k in named}
    try:
        return cloudpickle.dumps((recipe, spec, of_the_script))
    except Exception as error:
        raise UserError(
            f"env.vectorization={recipe.vectorization}: what makes the env cannot be sent to "
            f"another process ({error}). Open files and connections inside the env's constructor."
        ) from None


class _RemoteError(Exception):
    """Shows the env's own traceback, as the cause of its error."""


def _close(instance: EnvInstance | None) -> None:
    try:
        if instance:
            instance.close()
    except FAILURES as error:  # a simulator that has failed often does, which must not hide why
        log.warning(f"The env's close() raised {type(error).__name__}: {error}")


def _failure(error: BaseException) -> bytes:
    trace = "\n" + "".join(traceback.format_exception(error)).rstrip()
    with suppress(Exception):
        reply = cloudpickle.dumps((None, error, trace))
        pickle.loads(reply)  # an error whose constructor takes other arguments fails only here
        return reply
    return pickle.dumps((None, RuntimeError(f"{type(error).__name__}: {error}"), trace))
