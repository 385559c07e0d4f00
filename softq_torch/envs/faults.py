"""A simulator that raises, dies or hangs: counting its failures, and breaking into its calls."""

import logging
import signal
import threading
import traceback
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from types import CodeType, FrameType
from typing import Any, TypeVar

import gymnasium as gym

from softq_torch.errors import UserError

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

FAILURES = Exception, SystemExit  # some simulators' libraries call sys.exit
_env_calls: set[CodeType] = set()


class LostCopyError(UserError):
    """A copy's process is gone, or does not answer."""


class Abandoned(KeyboardInterrupt):
    """The run was told to stop, and has given up waiting for an env."""


class Overdue(BaseException):
    """Raised inside an env's call, where the env's own ``except Exception`` must not catch it."""


def may_hang(function: Function) -> Function:
    """Mark a function in which the trainer waits for an env, and may raise :class:`Abandoned`."""
    _env_calls.add(function.__code__)
    return function


def is_waiting_for_an_env(frame: FrameType | None) -> bool:
    return frame is not None and any(f.f_code in _env_calls for f, _ in traceback.walk_stack(frame))


class Faults:
    """The failures of all of a run's copies, of which ``allowed`` are mended by a restart."""

    def __init__(self, allowed: int = 0) -> None:
        self._allowed = allowed
        self.restarts = 0
        self.stops = 0  # how often a failure has ended this run
        self.is_fatal = False  # one is ending it now, so no copy may be asked anything more
        self._latest = ""
        self._fresh_starts = 0

    def absorb(self, error: BaseException, copy: str) -> None:
        """Count a restart, or raise the error if there is none left or if it would not help."""
        if isinstance(error, UserError) and not isinstance(error, LostCopyError):
            raise error
        if self.restarts < self._allowed:
            self.restarts += 1
            self._latest = f"{type(error).__name__}: {error}".splitlines()[0][:200]
            is_new = self.restarts == 1 and not isinstance(error, LostCopyError)
            cause = "".join(traceback.format_exception(error)).strip() if is_new else self._latest
            log.warning(f"{copy} failed: restart {self.restarts} of {self._allowed}. {cause}")
            return
        self.give_up()
        remedy = "Set env.restarts=10 to have a copy that fails replaced."
        if self._allowed:
            remedy = f"All of env.restarts={self._allowed} are used up. Raise it to go on."
        if isinstance(error, LostCopyError):
            raise UserError(f"{error} {remedy}") from None
        error.add_note(f"{copy} failed. {remedy}")
        if isinstance(error, SystemExit):  # which would end the process with no word
            raise RuntimeError(f"{copy} called sys.exit({error.code!r}). {remedy}") from error
        raise error

    def give_up(self) -> None:
        self.stops += not self.is_fatal
        self.is_fatal = True

    def fresh_episode(self) -> int:
        """Return an episode's number that no copy has had, so that no crash is played again."""
        self._fresh_starts += 1
        return self._fresh_starts << 32

    def findings(self) -> list[str]:
        summary = (
            f"There were {self.restarts} restarts of failed copies, of env.restarts="
            f"{self._allowed}. Their episodes count in no return. The last was for {self._latest}"
        )
        return [summary] if self.restarts else []

    def state_dict(self) -> dict[str, Any]:
        counts = {"restarts": self.restarts, "stops": self.stops, "starts": self._fresh_starts}
        return counts | {"latest": self._latest}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.restarts += state["restarts"]  # making the copies again may have taken some
        self.stops, self._fresh_starts = state["stops"], state["starts"]
        self._latest = self._latest or state["latest"]


def can_interrupt() -> bool:
    return hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()


def raise_overdue(number: int, frame: FrameType | None) -> None:
    raise Overdue


class Timed(gym.Wrapper):
    """Breaks into a call that takes too long, so that the traceback shows where it hung."""

    def __init__(self, env: gym.Env, seconds: float) -> None:
        super().__init__(env)
        self._seconds = seconds

    def reset(self, **arguments: Any) -> Any:
        return self._timed(self.env.reset, **arguments)

    def step(self, action: Any) -> Any:
        return self._timed(self.env.step, action)

    def close(self) -> None:
        self._timed(self.env.close)

    def _timed(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        handler = signal.signal(signal.SIGALRM, raise_overdue)
        timer = signal.setitimer(signal.ITIMER_REAL, self._seconds)
        try:
            try:
                return method(*args, **kwargs)
            finally:
                signal.setitimer(signal.ITIMER_REAL, *timer)
        except Overdue as overdue:
            raise TimeoutError(
                f"The env did not answer within env.timeout_seconds={self._seconds:g}."
            ).with_traceback(overdue.__traceback__) from None
        finally:
            signal.signal(signal.SIGALRM, handler)


class SharedState:
    def __init__(self, restarts: int = 0) -> None:
        self.faults = Faults(restarts)
        self.spares: dict[int, Any] = {}  # workers of copies that were inspected, by their index
        self.resources = ExitStack()
        self.notices: list[str] = []

    def notify(self, notice: str) -> None:
        """Warn now, and again in the run's result."""
        if notice not in self.notices:
            self.notices.append(notice)
            log.warning(notice)

    def close_spares(self) -> None:
        while self.spares:
            worker = self.spares.popitem()[1]
            worker.close_all([worker])

    def close(self) -> None:
        with self.resources:
            self.close_spares()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return SharedState, ()  # a copy in another process has no part in them
