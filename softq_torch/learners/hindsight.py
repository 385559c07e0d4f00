"""Hindsight experience replay (Andrychowicz et al. 2017), for sequences."""

import numpy as np

from softq_torch.core.hooks import LearnerHook
from softq_torch.envs import goals
from softq_torch.envs.collect.collector import Transition
from softq_torch.envs.vector.sync import VectorEnv
from softq_torch.programs.batches import Batch
from softq_torch.replay.buffer import SequenceBuffer
from softq_torch.support.transfer import upload

ACHIEVED, DESIRED = f"obs.{goals.ACHIEVED}", f"obs.{goals.DESIRED}"
_FURTHEST = 200  # steps after a sequence, at which its goal may have been reached
_CHECK_EVERY_ROWS, _MOST_MISSES = 8, 0.05


class Hindsight(LearnerHook):
    """Gives a ``share`` of the sampled episodes a goal that they reached later.

    A step is as true for one goal as for another, and the targets are off-policy, so only the
    rewards and the ends change. It checks the env's own rewards against ``compute_reward``.
    """

    STORED = "_checked _missed _is_off"

    def __init__(self, envs: VectorEnv, share: float) -> None:
        self._envs, self._share = envs, share
        self._checked, self._missed, self._is_off = 0, 0, False

    def observe(self, buffer: SequenceBuffer, step: Transition) -> None:
        if self._is_off or (buffer.head - 1) % _CHECK_EVERY_ROWS or not step.valid.any():
            return
        pair = step.next_observations[ACHIEVED], step.observations[DESIRED]
        try:
            rewards, _ = self._outcomes(*(own[step.valid] for own in pair))
        except (LookupError, TypeError) as error:
            self._give_up(f"failed with an empty info ({error!r:.100})")
            return
        self._checked += len(rewards)
        self._missed += int(np.sum(~np.isclose(rewards, step.rewards[step.valid], 1e-3, 1e-5)))
        if self._missed > _MOST_MISSES * self._checked + 1:
            self._give_up("does not give the rewards that its steps do")

    def __call__(self, batch: Batch, buffer: SequenceBuffer) -> Batch:
        if self._is_off:
            return batch
        places = batch.places
        assert places is not None
        valid, terminated, truncated, rewards = (
            buffer.flat(name)[places[:-1]]
            for name in ("valid", "terminated", "truncated", "rewards")
        )
        achieved, desired = buffer.flat(ACHIEVED)[places], buffer.flat(DESIRED)[places]
        sources, is_new = self._later_places(places, buffer)
        before = desired[:-1].copy()
        desired[is_new] = buffer.flat(ACHIEVED)[sources[is_new]]
        if (steps := is_new[:-1] & valid).any():
            reached, wanted = achieved[1:][steps], (before[steps], desired[:-1][steps])
            (old, ended), (new, ends) = (self._outcomes(reached, own) for own in wanted)
            rewards[steps] += new - old  # which keeps any fine for a cost
            if ends is not None and ended is not None:
                # An end that the old goal caused is now only where the steps stop.
                truncated[steps] |= terminated[steps] & ended & ~ends
                terminated[steps] = ends | (terminated[steps] & ~ended)
        arrays = {"rewards": rewards, "terminated": terminated, "truncated": truncated}
        tensors = upload(arrays, batch.valid.device)
        goal = upload({DESIRED: desired.reshape(-1, *desired.shape[2:])}, batch.valid.device)
        observations = batch.observations | {DESIRED: goal[DESIRED].to(batch.observations[DESIRED])}
        return batch._replace(observations=observations, steps=batch.steps._replace(**tensors))

    def _later_places(
        self, places: np.ndarray, buffer: SequenceBuffer
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return where each observation's new goal was reached, and if it gets one, ``[T+1, B]``.

        A sequence may span several episodes, and each of those gets one goal.
        """
        envs, ahead = buffer.num_envs, np.arange(len(places) + _FURTHEST)[:, None]
        later = (places[0] + envs * ahead) % (buffer.rows * envs)
        written = (buffer.head - places[0] // envs) % buffer.rows
        is_last = ~buffer.flat("valid")[later] | (ahead >= written) | (ahead == ahead[-1])
        lasts = np.minimum.accumulate(np.where(is_last, ahead, len(ahead))[::-1])[::-1]
        starts = np.where(np.roll(is_last, 1, 0), ahead, 0)
        firsts, lasts = np.maximum.accumulate(starts)[: len(places)], lasts[: len(places)]
        draws = np.take_along_axis(buffer.rng.random((2, *places.shape)), firsts[None], 1)
        times = np.minimum(firsts + 1 + (draws[0] * (lasts - firsts)).astype(int), lasts)
        return np.take_along_axis(later, times, 0), draws[1] < self._share

    def _outcomes(
        self, achieved: np.ndarray, desired: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        return self._envs.ask_the_first("apply", goals.outcomes, achieved, desired)

    def _give_up(self, cause: str) -> None:
        self._is_off = True
        self._envs.recipe.shared.notify(
            f"The env's compute_reward {cause}, so the run goes on with no hindsight replay. Let "
            "it give each step's reward from the two goals alone, or set learner.hindsight=0."
        )
