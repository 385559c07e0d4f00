"""One env, whose every episode is a function of a seed and a list of actions."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from softq_torch.envs import fingerprints
from softq_torch.envs.foreign import explain_old_api, plain
from softq_torch.envs.games.turns import Turns
from softq_torch.envs.info import InfoTally, Sums, numbers_in
from softq_torch.envs.reader import Reader, as_flag, as_reward
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.spaces_watch import ActionSpaceWatch
from softq_torch.spaces.actions import MAX_ACTIONS, ActionSpec
from softq_torch.spaces.observations import Observations, ObservationSpec
from softq_torch.support.global_streams import seed_globals

# Bounds the record, and the time to restore it, in an env whose episodes never end.
LONGEST_RECORD = 200_000

# The observation, the reward, terminated, truncated, and at an episode's end its is_success.
StepResult = tuple[Observations, float, bool, bool, bool | None]


class Given(NamedTuple):
    """An action as the env takes it, in place of its number."""

    action: Any


def lost_record(stream: int, episode: int) -> dict[str, Any]:
    """Return the record of an episode that is not to be replayed."""
    return {"stream": stream, "episode": episode, "actions": None, "over": False}


class ReplayableEpisodes:
    """Seeds every episode and records its actions, so that it can be restored with no pickling.

    It takes action indices and gives named arrays. The step after an episode's end is a reset.
    """

    def __init__(
        self, env: gym.Env, recipe: EnvRecipe, observations: ObservationSpec, actions: ActionSpec
    ) -> None:
        self.env, self._watch = env, ActionSpaceWatch(env)
        self._owns_globals = recipe.has_workers
        is_auto = recipe.action_mask == "auto"
        self._reader = Reader(self.env, observations, actions, is_auto, list(recipe.limits))
        is_number = (
            actions.table.ndim == 1 and not actions.index_shape and len(actions) <= MAX_ACTIONS
        )
        self._action_at = actions.table.tolist().__getitem__ if is_number else actions.at
        self._tally = InfoTally(recipe.logged_info) if recipe.logged_info else None
        self._sums_info = recipe.sums_info
        self._info_sums: dict[str, float] = {}
        self._stream = 0
        self._episode = 0
        self._actions: list[Any] = []
        self._over = True

    def reset(self, seed: int, episode: int = 0) -> Observations:
        """Start the stream of episodes that has this seed."""
        self._stream, self._episode = seed, episode
        return self._start_episode()

    def step(self, action: Any) -> StepResult:
        """With no action, stand idle."""
        if action is None:
            return self._reader.latest, 0.0, False, False, None
        if self._over:
            self._episode += 1
            return self._start_episode(), 0.0, False, False, None
        if self._watch.holder.action_space is not self._watch.space:
            self._watch.check()
        if isinstance(action, Given):
            chosen = action.action
        else:
            chosen = self._action_at(action)
            if len(self._actions) < LONGEST_RECORD:
                self._actions.append(action)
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
        if self._sums_info:
            for name, number in numbers_in(info):
                self._info_sums[name] = self._info_sums.get(name, 0.0) + number
        success = None
        if terminated or truncated:
            self._over = True
            if info and info.get("is_success") is not None:
                success = bool(np.all(plain(info["is_success"])))
        arrays = self._reader.read(observation, info, False, terminated)
        return arrays, reward, terminated, truncated, success

    def marks(self) -> tuple[int, int]:
        """Return checksums of what the seed changed in the generators, and of the attributes."""
        global_seed = self._seed if self._owns_globals else self._stream
        draws = fingerprints.of_draws(self.env, self._seed, global_seed)
        return draws, fingerprints.of_attributes(self.env)

    def view(self) -> tuple[Any, Any, Any, gym.Space | None]:
        """Return copies of the latest observation and mask, and a game's agent with its actions."""
        if isinstance(game := self.env.unwrapped, Turns):
            return _copied(game.turn.observation), _copied(game.turn.mask), *game.turn[2:]
        return _copied(self._reader.given_observation), _copied(self._reader.given_mask), None, None

    def shared_action(self, own: Any) -> Any:
        return self.env.get_wrapper_attr("shared_action")(own)

    def info_sums(self) -> dict[str, float]:
        """Return each number in ``info``, summed over the steps of the latest episode."""
        return self._info_sums

    def pop_info(self) -> Sums:
        return self._tally.pop() if self._tally else {}

    def episode_record(self) -> dict[str, Any]:
        return {
            "stream": self._stream,
            "episode": self._episode,
            "actions": np.array(self._actions, dtype=np.int64),
            "over": self._over,
            "observation": self._reader.latest,
        }

    def restore_episode(self, record: Mapping[str, Any]) -> bool:
        """Replay this env's record. On failure the next step starts a new episode."""
        self._stream, self._episode = record["stream"], record["episode"]
        restored = record["over"] or self._replay(record)
        self._over = record["over"] or not restored
        self.pop_info()  # the replayed steps have been logged
        return restored

    def _replay(self, record: Mapping[str, Any]) -> bool:
        if record["actions"] is None or len(record["actions"]) == LONGEST_RECORD:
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
        self._actions, self._over, self._info_sums = [], False, {}
        # Some envs take only seeds that fit a signed 32-bit integer.
        self._seed = int(seed) >> 1
        if self._owns_globals:
            seed_globals(self._seed)
        observation, info = self.env.reset(seed=self._seed)
        self._watch.check()
        return self._reader.read(observation, info, first=True)


def _copied(value: Any) -> Any:
    return value.copy() if type(value) is np.ndarray else deepcopy(value)
