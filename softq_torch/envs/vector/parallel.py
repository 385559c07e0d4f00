"""Copies in other processes, which step at the same time."""

from collections.abc import Sequence
from typing import Any

from softq_torch.envs.episodes import StepResult
from softq_torch.envs.faults import FAILURES, LostCopyError
from softq_torch.envs.vector.sync import VectorEnv
from softq_torch.spaces.observations import Observations


class ParallelVectorEnv(VectorEnv):
    """:meth:`step` waits for them all. With :meth:`begin` and :meth:`finished`, none waits."""

    def begin(self, env: int, action: Any) -> None:
        if env not in self._arrived:  # if it was replaced since its last step, that comes first
            self._workers[env].send("step", action)

    def finished(self, envs: list[int], block: bool) -> dict[int, tuple[StepResult, bool]]:
        """Return the results that these copies have, and whether each copy had to be replaced."""
        if busy := {self._workers[env]: env for env in envs if env not in self._arrived}:
            kind = type(self._workers[0])
            for worker in kind.wait_for_any(list(busy), block and len(busy) == len(envs)):
                self._take_step(busy[worker])
        done = {e: (self._arrived.pop(e), e in self._replaced) for e in envs if e in self._arrived}
        self._replaced = [env for env in self._replaced if env not in done]
        return done

    def ask(self, method: str, *arguments: Any) -> list[Any]:
        return [self._ask_one(env, method, arguments) for env in range(self.count)]

    def records(self) -> list[Any]:
        records = super().records()
        return [self._lost_record(e) if e in self._arrived else r for e, r in enumerate(records)]

    def _open(self) -> None:
        self._arrived: dict[int, StepResult] = {}  # results that the next step hands over
        super()._open()

    def _reset(self, envs: Sequence[int]) -> list[Observations]:
        self._arrived.clear()
        return super()._reset(envs)

    def _step_each(self, actions: list[Any]) -> list[StepResult]:
        for env, action in enumerate(actions):
            self.begin(env, action)
        for env in range(self.count):
            if env not in self._arrived:
                self._take_step(env)
        return [self._arrived.pop(env) for env in range(self.count)]

    def _take_step(self, env: int) -> None:
        try:
            self._arrived[env] = self._workers[env].receive()
        except FAILURES as error:
            self._arrived[env] = self._replace(env, error)

    def _ask_one(self, env: int, method: str, arguments: tuple[Any, ...]) -> Any:
        if self._workers[env].is_busy:
            self._take_step(env)
        while True:
            try:
                return self._workers[env].call(method, *arguments)
            except LostCopyError as error:
                self._arrived[env] = self._replace(env, error)
