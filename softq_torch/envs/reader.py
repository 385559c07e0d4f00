"""From what one env returns to checked, named arrays."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from softq_torch.envs import masks
from softq_torch.envs.costs import costs_in
from softq_torch.envs.foreign import plain
from softq_torch.errors import BadValueError
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.masks import allowed
from softq_torch.spaces.observations import COSTS, MASK, STATUS, Observations, ObservationSpec


class Reader:
    """Converts observations, stacks their frames and adds the mask.

    With ``expects_no_mask``, one that turns up after all is an error, and not ignored.
    """

    def __init__(
        self,
        env: gym.Env,
        spec: ObservationSpec,
        actions: ActionSpec,
        expects_no_mask: bool,
        costs: Sequence[str] = (),
    ) -> None:
        self._costs = costs
        self._env, self._actions, self._frames = env, actions, spec.frames
        self._leaves = [(leaf, leaf.shape[spec.frames > 1 :]) for leaf in spec.leaves]
        self._place = spec.mask_source and (spec.mask_source, spec.mask_name)
        self._is_of_a_game = bool(spec.agents)
        self._watches = expects_no_mask and not self._place
        self._all_legal = np.ones(len(actions) if self._place else 0, dtype=bool)
        self.latest: Observations = {}
        self.given_observation = self.given_mask = None

    def read(
        self, observation: Any, info: Any, first: bool = False, terminated: bool = False
    ) -> Observations:
        arrays = {}
        if type(observation) is not np.ndarray:
            observation = plain(observation)
        self.given_observation = observation
        for leaf, shape in self._leaves:
            values = leaf.convert(leaf.pick(observation), shape)
            if self._frames > 1:
                values = stacked(None if first else self.latest[leaf.name], values, self._frames)
            arrays[leaf.name] = values
        if self._place:
            arrays[MASK] = self._mask(self._place, observation, info, terminated)
        elif info and self._watches and not terminated:
            _refuse_a_late_mask(info)
        if self._is_of_a_game:
            arrays[STATUS] = np.array(info[STATUS], np.int8)
        if self._costs:
            arrays[COSTS] = costs_in(None if first else info, self._costs)
        self.latest = arrays
        return arrays

    def _mask(
        self, place: masks.Place, observation: Any, info: Any, terminated: bool
    ) -> np.ndarray:
        from_method = place[0] == "method"
        if terminated and from_method:  # it may well fail there, and nothing depends on it
            return self._all_legal
        self.given_mask = given = masks.look_up(place, self._env, observation, info)
        try:
            if given is not None:
                return allowed(given, self._actions, from_method)
        except BadValueError:
            if not terminated:
                raise
        return self._all_legal


def as_reward(given: Any) -> float:
    try:
        return float(np.asarray(plain(given)).item())
    except (TypeError, ValueError):
        raise BadValueError(
            f"the reward {given!r:.60}, which is not one number",
            "Return one, or weigh its parts with env.reward_weights.",
        ) from None


def as_flag(given: Any) -> bool:
    given = plain(given)
    if np.size(given) != 1 or isinstance(given, dict | str):
        raise BadValueError(f"{given!r:.60} as terminated or truncated", "Return one boolean each.")
    return bool(np.any(given))


def _refuse_a_late_mask(info: Any) -> None:
    for name in MASK, "action_masks":
        if info.get(name) is not None:
            raise BadValueError(
                f"a first action mask, info[{name!r}], too late to be noticed",
                f"Start again with env.action_mask=info.{name}, or =off to ignore it.",
            )


def stacked(earlier: np.ndarray | None, newest: np.ndarray, count: int) -> np.ndarray:
    """Return ``[count, ...]``, oldest first. With no earlier stack, the newest frame fills it."""
    if earlier is None:
        return np.repeat(newest[None], count, 0)
    return np.concatenate([earlier[1:], newest[None]])
