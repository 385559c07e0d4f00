"""Copies of one env, stepped together: indices in, named arrays out."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from softq_torch.envs.episodes import LONGEST_RECORD, ReplayableEpisodes, StepResult, lost_record
from softq_torch.envs.faults import FAILURES, may_hang
from softq_torch.envs.info import means
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.vector.starting import close_workers, started_workers
from softq_torch.envs.vector.workers import Worker
from softq_torch.errors import BadValueError
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import Observations, ObservationSpec

_LONGEST_PAUSE_SECONDS = 5.0


class VectorStep(NamedTuple):
    observations: Observations
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    successes: Sequence[bool | None]  # is_success, where an episode ended and had one
    replaced: list[int] | None = None  # these failed, and show a new copy's first observation


class VectorEnv:
    """In this process, with next-step autoreset. A copy that fails is replaced, if that is allowed.

    Gymnasium's SyncVectorEnv would take as long to gather the results as CartPole takes to step.
    """

    def __init__(
        self, recipe: EnvRecipe, observations: ObservationSpec, actions: ActionSpec
    ) -> None:
        self.recipe = recipe
        self.observations = observations
        self.actions = actions
        self.count = recipe.num_envs
        self.faults = recipe.shared.faults
        self.orders: list[tuple[Any, ...]] = []  # what a new copy is told, to be like the others
        self._workers: list[Any] = []
        self._seed = 0
        self._replaced: list[int] = []
        try:
            self._open()
        except BaseException:
            close_workers(self._workers)
            raise

    @property
    def each(self) -> list[ReplayableEpisodes]:
        return [worker.instance.episodes for worker in self._workers[: self.count]]

    def use(self, count: int) -> None:
        """From the next reset on, step this many copies. More are made if need be."""
        self.count = count
        self._open()

    def reset(self, seed: int) -> Observations:
        """Start every env afresh. Env ``i`` gets the stream of episodes ``seed + i``."""
        self._seed = seed
        return batched(self._reset(range(self.count)))

    def pass_over(self, episodes: np.ndarray) -> None:
        """Start this many episodes on each copy, and play none of them."""
        for done in range(episodes.max()):
            self._reset(np.flatnonzero(episodes > done).tolist())

    def step(self, actions: np.ndarray, resting: np.ndarray | None = None) -> VectorStep:
        """A copy that is ``resting`` shows its last observation again."""
        chosen = actions.tolist()
        if resting is not None:
            chosen = [None if rests else a for a, rests in zip(chosen, resting, strict=True)]
        seen, rewards, terminated, truncated, successes = zip(*self._step_each(chosen), strict=True)
        flags = np.array(terminated), np.array(truncated)
        replaced, self._replaced = self._replaced, []
        return VectorStep(batched(seen), np.array(rewards, float), *flags, successes, replaced)

    def ask(self, method: str, *arguments: Any) -> list[Any]:
        """Return each copy's answer from a method of ``EnvInstance``."""
        return [worker.call(method, *arguments) for worker in self._workers[: self.count]]

    def ask_the_first(self, method: str, *arguments: Any) -> Any:
        return self._workers[0].call(method, *arguments)

    def pop_info(self) -> dict[str, float]:
        """Return the means of the recipe's ``logged_info`` since the last call, by tag."""
        return means(self.ask("pop_info")) if self.recipe.logged_info else {}

    def records(self) -> list[Any]:
        """Return what :meth:`restore` needs to bring back the episodes in progress."""
        if self.faults.is_fatal or self.recipe.asynchronous:  # then they are ahead of the learner
            return list(map(self._lost_record, range(self.count)))
        return self.ask("episode_record")

    def restore(self, records: list[Any]) -> np.ndarray:
        """Return which envs were restored. For the others, the next step is a reset."""
        self._seed, restored = records[0]["stream"], np.zeros(self.count, bool)
        for worker, record in zip(self._workers, records, strict=True):
            worker.send("restore_episode", record, env_calls=LONGEST_RECORD)
        for env, worker in enumerate(self._workers):
            try:
                restored[env] = worker.receive()
            except FAILURES:  # the episode is given up, as one is that replays otherwise
                self._renew(env)
                self._workers[env].call("restore_episode", self._lost_record(env))
        return restored

    def close(self) -> None:
        workers, self._workers = self._workers, []
        close_workers(workers)

    def _open(self) -> None:
        self._workers += (
            new := started_workers(self.recipe, range(len(self._workers), self.count))
        )
        for worker in new:
            self._prepare(worker)

    def _prepare(self, worker: Worker) -> None:
        for order in [("open", self.observations, self.actions), *self.orders]:
            worker.call(*order)

    def _reset(self, envs: Sequence[int]) -> list[Observations]:
        for env in envs:
            self._workers[env].send("reset", self._seed + env)
        firsts = []
        for env in envs:
            try:
                firsts.append(self._workers[env].receive())
            except FAILURES as error:
                firsts.append(self._replace(env, error)[0])
        self._replaced = []
        return firsts

    @may_hang
    def _step_each(self, actions: list[Any]) -> list[StepResult]:
        results: list[StepResult] = []
        for worker, action in zip(self._workers, actions, strict=False):
            try:
                results.append(worker.instance.episodes.step(action))
            except FAILURES as error:
                results.append(self._replace(len(results), error))
        return results

    @may_hang
    def _replace(self, env: int, error: BaseException) -> StepResult:
        """Return a step to the new copy's first observation, or raise the error."""
        pause = 0.0
        while True:
            if isinstance(error, BadValueError):
                error.env = env
            self.faults.absorb(error, f"Env {self.recipe.first_index + env} of {self.recipe.id}")
            time.sleep(pause)  # for a port or a licence to come free
            try:
                first = self._renew(env)
            except FAILURES as next_error:
                error, pause = next_error, min(2 * pause + 0.1, _LONGEST_PAUSE_SECONDS)
            else:
                self._replaced.append(env)
                return first, 0.0, False, False, None

    def _renew(self, env: int) -> Observations:
        close_workers([self._workers[env]])
        [self._workers[env]] = started_workers(self.recipe, range(env, env + 1))
        self._prepare(self._workers[env])
        return self._workers[env].call("reset", self._seed + env, self.faults.fresh_episode())

    def _lost_record(self, env: int) -> dict[str, Any]:
        return lost_record(self._seed + env, self.faults.fresh_episode())


def batched(rows: Sequence[Observations]) -> Observations:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
