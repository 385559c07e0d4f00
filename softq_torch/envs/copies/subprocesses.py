"""Each copy of an env in a process of its own."""

import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from softq_torch.envs.copies.in_turn import Envs, VectorStep
from softq_torch.envs.episodes import ReplayableEpisodes
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.errors import BadValueError, UserError
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import Observations, ObservationSpec


class SubprocessEnvs(Envs):
    def reset(self, seed: int) -> Observations:
        return self._checked(self._vector.reset, seed=seed)[0]

    def step(self, actions: np.ndarray) -> VectorStep:
        observations, rewards, _, _, info = self._checked(self._vector.step, actions)
        terminated, truncated, successes = zip(*info["end"], strict=True)
        return VectorStep(
            observations, rewards, np.array(terminated), np.array(truncated), successes
        )

    def close(self) -> None:
        # After a fault a polite close can fail or wait for ever, so the kill has the last word.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            for pipe in filter(None, self._vector.parent_pipes):
                pipe.send(("close", None))
        for process in self._vector.processes:
            process.join(timeout=1)
            process.kill()
            process.join()
        self._vector.closed = True

    def _open(self) -> None:
        # A fork inherits envs that a script or notebook registered, and does not import torch anew.
        context = "fork" if sys.platform == "linux" else "spawn"
        pid = multiprocessing.current_process().pid
        maker = partial(_Worker, self.recipe, self.observations, self.actions, pid)
        self._vector = gym.vector.AsyncVectorEnv([maker] * self.count, context=context)

    def _call(self, method: str, *arguments: Any) -> list[Any]:
        return list(self._guarded(self._vector.call, "call", method, *arguments))

    def _checked(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        result = self._guarded(function, *args, **kwargs)
        for index, fault in enumerate(result[-1].get("fault", ())):
            if fault:
                raise BadValueError(fault.what, fault.remedy, index)
        return result

    def _guarded(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except (EOFError, ConnectionError):
            for index, process in enumerate(self._vector.processes):
                process.join(timeout=0.2)
                if process.exitcode:
                    raise UserError(
                        f"The subprocess of env {index} ({self.recipe.id}) died with exit code "
                        f"{process.exitcode}. It crashed, or the system killed it for its memory. "
                        "env.vectorization=sync shows a crash more plainly."
                    ) from None
            raise


class _Worker(gym.Env):
    """Sends ends and faults in ``info``, or Gymnasium would reset, or print a traceback."""

    def __init__(
        self,
        recipe: EnvRecipe,
        observations: ObservationSpec,
        actions: ActionSpec,
        trainer_pid: int | None,
    ) -> None:
        self.action_space = gym.spaces.Box(0, len(actions), actions.index_shape, np.int64)
        # Only the shapes and the dtypes matter: they size the vector env's buffers.
        layout = observations.layout(len(actions))
        self.observation_space = gym.spaces.Dict(
            {k: gym.spaces.Box(0, 1, shape, np.dtype(d).type) for k, (shape, d) in layout.items()}
        )
        self._blank = {name: np.zeros(*form) for name, form in layout.items()}
        self._episodes: Any = None
        # Gymnasium also builds one in the trainer, only to read its spaces.
        if multiprocessing.current_process().pid != trainer_pid:
            # Ctrl-C and a scheduler's SIGTERM reach the whole process group, and the trainer needs
            # its envs alive to save them.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            self._episodes = ReplayableEpisodes(recipe, observations, actions)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        try:
            return self._episodes.reset(seed), {}
        except BadValueError as fault:
            return self._blank, {"fault": fault}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        try:
            observation, reward, *end = self._episodes.step(np.asarray(action).tolist())
        except BadValueError as fault:
            return self._blank, 0.0, False, False, {"fault": fault}
        return observation, float(reward), False, False, {"end": tuple(end)}

    def call(self, method: str, *arguments: Any) -> Any:
        return getattr(self._episodes, method)(*arguments)

    def close(self) -> None:
        if self._episodes:
            self._episodes.close()
