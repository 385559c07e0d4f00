"""One env, whose every episode is a function of a seed and a list of actions."""

from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from softq_torch.envs.foreign import explain_old_api
from softq_torch.envs.info import InfoTally, Sums
from softq_torch.envs.reader import Reader, as_flag, as_reward
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.errors import UserError
from softq_torch.spaces.actions import MAX_ACTIONS, ActionSpec
from softq_torch.spaces.observations import Observations, ObservationSpec

# Bounds the record, and the time to restore it, in an env whose episodes never end.
LONGEST_RECORD = 200_000

# The observation, the reward, terminated, truncated, and at an episode's end its is_success.
StepResult = tuple[Observations, float, bool, bool, bool | None]

# By the identity of the env, which its user keeps alive.
_in_use: "WeakValueDictionary[int, ReplayableEpisodes]" = WeakValueDictionary()


class ReplayableEpisodes:
    """Seeds every episode and records its actions, so that it can be restored with no pickling.

    It takes action indices and gives named arrays. The step after an episode's end is a reset.
    """

    def __init__(
        self, recipe: EnvRecipe, observations: ObservationSpec, actions: ActionSpec
    ) -> None:
        try:
            self.env = recipe.make()
        except Exception as error:
            if _in_use:
                error.add_note("If it can exist only once, set env.num_envs=1 eval.episodes=0.")
            raise
        self._identity = id(self.env.unwrapped if recipe.only is None else self)
        if self._identity in _in_use:
            raise UserError(
                f"{recipe.id} gave an env that is already in use. Make a new one at each call, or "
                "give the one env itself to softq_torch.fit."
            )
        _in_use[self._identity] = self
        self._reader = Reader(self.env, observations, actions, recipe.action_mask == "auto")
        is_number = (
            actions.table.ndim == 1 and not actions.index_shape and len(actions) <= MAX_ACTIONS
        )
        self._action_at = actions.table.tolist().__getitem__ if is_number else actions.at
        self._tally = InfoTally(recipe.logged_info) if recipe.logged_info else None
        self._stream = 0
        self._episode = 0
        self._actions: list[Any] = []
        self._over = True
        self._episode_quota: int | None = None

    def reset(self, seed: int) -> Observations:
        """Start the stream of episodes that has this seed."""
        self._stream, self._episode = seed, 0
        return self._start_episode()

    def step(self, action: Any) -> StepResult:
        if self._over:
            self._episode += 1
            if self._episode_quota is not None and self._episode >= self._episode_quota:
                return self._reader.latest, 0.0, False, False, None
            return self._start_episode(), 0.0, False, False, None
        if len(self._actions) < LONGEST_RECORD:
            self._actions.append(action)
        chosen = self._action_at(action)
        try:
            observation, reward, terminated, truncated, info = self.env.step(chosen)
        except (TypeError, ValueError) as error:
            explain_old_api(error)
            raise
        if not isinstance(reward, float | int):
            reward = as_reward(reward)
        if not (isinstance(terminated, bool | np.bool_) and isinstance(truncated, bool | np.bool_)):
            terminated, truncated = as_flag(terminated), as_flag(truncated)
        if self._tally:
            self._tally.add(info, terminated or truncated)
        success = None
        if terminated or truncated:
            self._over = True
            if info and info.get("is_success") is not None:
                success = bool(np.all(info["is_success"]))
        arrays = self._reader.read(observation, info, False, terminated)
        return arrays, reward, terminated, truncated, success

    def close(self) -> None:
        _in_use.pop(self._identity, None)
        self.env.close()

    def limit_episodes(self, quotas: Mapping[int, int]) -> None:
        """Stand idle after ``quotas[seed]`` episodes, where ``seed`` is that of the last reset."""
        self._episode_quota = quotas[self._stream]

    def pop_info(self) -> Sums:
        return self._tally.pop() if self._tally else {}

    def episode_record(self) -> dict[str, Any]:
        return {
            "stream": self._stream,
            "episode": self._episode,
            "actions": np.array(self._actions, dtype=np.int32),
            "over": self._over,
            "observation": self._reader.latest,
        }

    def restore_episode(self, records: Sequence[Mapping[str, Any]]) -> bool:
        """Replay this env's record. On failure the next step starts a new episode."""
        record = next(record for record in records if record["stream"] == self._stream)
        self._episode = record["episode"]
        restored = record["over"] or self._replay(record)
        self._over = record["over"] or not restored
        self.pop_info()  # the replayed steps have been logged
        return restored

    def _replay(self, record: Mapping[str, Any]) -> bool:
        if len(record["actions"]) == LONGEST_RECORD:
            return False
        self._start_episode()
        for action in record["actions"].tolist():
            self.step(action)
            if self._over:
                return False
        return all(
            np.array_equal(self._reader.latest[k], v) for k, v in record["observation"].items()
        )

    def _start_episode(self) -> Observations:
        seed = np.random.SeedSequence([self._stream, self._episode]).generate_state(1)[0]
        self._actions, self._over = [], False
        # Some envs take only seeds that fit a signed 32-bit integer.
        observation, info = self.env.reset(seed=int(seed) >> 1)
        return self._reader.read(observation, info, first=True)
