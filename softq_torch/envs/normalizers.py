"""Going round wrappers that scale observations or rewards by running statistics.

Such statistics differ from copy to copy and are in no checkpoint, so the return would be in no
fixed unit and the policy would work nowhere else. The trainer keeps statistics of its own.
"""

import copy
import re
from collections.abc import Collection
from typing import Any, Literal

import gymnasium as gym
import numpy as np
from gymnasium import wrappers

from softq_torch.envs.fingerprints import fingerprint
from softq_torch.envs.foreign import is_stock, layers_of, plain
from softq_torch.support.global_streams import seeded_globals

OBSERVATIONS, REWARDS = "observations", "rewards"

_HINTS = re.compile(r"norm|mean|var|std|rms|stats|moment|scale|average|avg", re.IGNORECASE)
_REARRANGING = (
    wrappers.FlattenObservation,
    wrappers.ReshapeObservation,
    wrappers.TimeAwareObservation,
    wrappers.DelayObservation,
)
_HARMLESS = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.FrameStackObservation,
)
_PAST_EPISODES, _EPISODE_STEPS = 12, 12
_effects: dict[tuple[type, int, str], Any] = {}
_probed: dict[tuple[type, int], set[str] | None] = {}


def without_normalizers(env: gym.Env, signals: Collection[str], is_lent: bool) -> gym.Env:
    """Return the env with these signals as they are beneath its normalisers.

    A clip outside one goes with it, since its bounds were meant for normalised values. All else
    still applies.
    """
    layers: list[Any] = layers_of(env)[:-1]
    skipped: list[set[str]] = [set() for _ in layers]
    for signal in signals:
        for depth in _to_skip(layers, signal):
            skipped[depth].add(signal)
    if not any(skipped):
        return env
    env = layers[-1].env
    for layer, own in zip(layers[::-1], skipped[::-1], strict=True):
        layer = _twin(layer, vars(layer)) if is_lent else layer  # the owner's stays as it is
        layer.env = _Tap(env) if own else env
        env = _Bypass(layer, own) if own else layer
    return env


def notices(env: gym.Env) -> list[str]:
    """Say what was skipped, and what was not."""
    layers = layers_of(env)[:-1]
    skipped = {id(layer.env): layer.signals for layer in layers if isinstance(layer, _Bypass)}
    found = []
    if names := [type(layer).__name__ for layer in layers[::-1] if id(layer) in skipped]:
        signals = " and ".join(sorted(set().union(*skipped.values())))
        found.append(
            f"The trainer skips {', '.join(names)}, and scales the {signals} itself. Returns are "
            "in the env's own units, and the policy takes observations that are not normalised. "
            "env.normalizers=keep overrules."
        )
    for layer in layers:
        name, kept = type(layer).__name__, _statistics_of(layer)
        if kept is None:
            found.append(
                f"{name} may keep statistics, and could not be tried. If so, take it off: the "
                "return and the policy would depend on numbers that are not saved."
            )
        elif OBSERVATIONS in kept - skipped.get(id(layer), set()):
            found.append(
                f"{name} keeps statistics of the observations, which are not saved. The policy "
                "works only on observations scaled as in training, and a new env scales them "
                "otherwise. Take it off, since the trainer scales them itself."
            )
        elif REWARDS in kept - skipped.get(id(layer), set()) and not _to_skip(
            _own(layers), REWARDS
        ):
            found.append(
                f"{name} keeps statistics of the rewards, and cannot be skipped, since a wrapper "
                "outside it depends on their scale. So returns are in no fixed unit. Take it off, "
                "or put it outermost, since the trainer scales them itself."
            )
    return found


def _own(layers: list[Any]) -> list[Any]:
    return [layer for layer in layers if not isinstance(layer, _Bypass | _Tap)]


def _to_skip(layers: list[Any], signal: str) -> list[int]:
    """Return none, unless every wrapper outside a normaliser means the same without it."""
    depths: list[int] = []
    for depth, layer in reversed(list(enumerate(layers))):
        if signal in (_statistics_of(layer) or ()):
            if signal == OBSERVATIONS and _size(layer) != _size(layer.env):
                return []
            depths.append(depth)
        elif depths and (effect := _effect_of(layer, signal)) != "scales":
            if effect != "clips":
                return []
            depths.append(depth)
    return depths


def _effect_of(layer: Any, signal: str) -> Literal["scales", "clips", "other"]:
    """It ``scales`` if each entry of its answer is in proportion to the signal, or ignores it."""
    maps = gym.RewardWrapper if signal == REWARDS else gym.ObservationWrapper
    other_maps = gym.ActionWrapper, gym.RewardWrapper, gym.ObservationWrapper
    is_known = isinstance(layer, _HARMLESS) or type(layer).step in (
        own.step for own in (gym.Wrapper, *other_maps)
    )
    if (
        isinstance(layer, _REARRANGING)
        or _statistics_of(layer)
        or (is_known and not isinstance(layer, maps))
    ):
        return "scales"
    if (key := (type(layer), fingerprint(layer), signal)) not in _effects or isinstance(
        layer, maps
    ):
        try:
            _effects[key] = _tried_at_several_sizes(layer, signal)
        except Exception:  # it needs more of its env than a script has
            _effects[key] = "other"
    return _effects[key]


def _tried_at_several_sizes(layer: gym.Wrapper, signal: str) -> Literal["scales", "clips", "other"]:
    def answers(size: float) -> tuple[np.ndarray, np.ndarray]:
        twin, action = _scripted(layer)
        twin.env.sizes = {signal: size}
        given, taken = [], []
        with seeded_globals(0):
            twin.reset(seed=0)
            for _ in range(_EPISODE_STEPS // 2):
                observation, reward, is_over, *_ = plain(twin.step(action.sample()))
                taken.append(_numbers(reward if signal == REWARDS else observation))
                given.append(_numbers(twin.env.reward if signal == REWARDS else twin.env.seen))
                if is_over:
                    break
        return np.concatenate(given), np.concatenate(taken)

    (given, small), (_, smaller), (_, large), (_, flipped) = map(answers, (1, 0.5, 1e4, -1))
    is_scaled = np.isclose(smaller, small / 2) & np.isclose(large, 1e4 * small, 1e-3)
    if (is_scaled | ((small == smaller) & (small == large) & (small == flipped))).all():
        return "scales"
    is_same = given.shape == small.shape and np.allclose(given, small, atol=1e-6)
    return "clips" if is_same and (np.abs(large) <= np.abs(1e4 * given) + 1e-6).all() else "other"


def _numbers(value: Any) -> np.ndarray:
    if isinstance(value, dict | tuple):
        return np.concatenate(
            [*map(_numbers, value.values() if isinstance(value, dict) else value)]
        )
    return np.ravel(value).astype(float)


def _scripted(layer: gym.Wrapper) -> tuple[Any, gym.Space]:
    """Return a twin of it over a script, and its actions."""
    twin = _twin(layer, copy.deepcopy({k: v for k, v in vars(layer).items() if k != "env"}))
    twin.env, actions = _Script(layer.env), copy.deepcopy(layer.action_space)
    actions.seed(0)
    return twin, actions


def _size(env: gym.Env) -> Any:
    return env.observation_space.shape or gym.spaces.flatdim(env.observation_space)


def _statistics_of(layer: Any) -> set[str] | None:
    """Return the signals that it scales by their past, or None if that could not be found out."""
    if isinstance(layer, wrappers.NormalizeReward):
        return {REWARDS}
    if isinstance(layer, wrappers.NormalizeObservation):  # frozen, it is a fixed function
        return {OBSERVATIONS} if layer.update_running_mean else set()
    is_hinted = any(map(_HINTS.search, [type(layer).__name__, *vars(layer)]))
    is_a_map = isinstance(layer, gym.ObservationWrapper | gym.RewardWrapper)
    if is_stock(layer) or not (is_hinted or is_a_map):
        return set()
    if (key := (type(layer), fingerprint(layer))) not in _probed:
        try:
            _probed[key] = _probe(layer)
        except Exception:  # it needs more of its env than a script has
            _probed[key] = None if "norm" in type(layer).__name__.lower() else set()
    return _probed[key]


def _probe(layer: gym.Wrapper) -> set[str]:
    """Play one episode to twins of it, after pasts that differ in one signal alone."""

    def last_step(unusual: str | None) -> dict[str, np.ndarray]:
        twin, action = _scripted(layer)
        script = twin.env
        with seeded_globals(0):
            for past in [unusual] * _PAST_EPISODES + [None]:
                script.unusual, is_over = past, False
                twin.reset(seed=0)
                while not is_over:
                    observation, reward, is_over, *_ = plain(twin.step(action.sample()))
                    is_over |= script.age >= _EPISODE_STEPS
        flat = gym.spaces.flatten(layer.observation_space, observation)
        return {OBSERVATIONS: np.asarray(flat, float), REWARDS: np.asarray(reward, float)}

    usual = last_step(None)
    if fingerprint(usual) != fingerprint(last_step(None)):
        raise ValueError("it answers otherwise each time")
    return {s for s in usual if not np.allclose(usual[s], last_step(s)[s], 0.01, 1e-6)}


def _twin(layer: gym.Wrapper, attributes: dict[str, Any]) -> Any:
    twin = object.__new__(type(layer))
    vars(twin).update(attributes)
    return twin


class _Script(gym.Env):
    """Stands in for the simulator beneath a wrapper that is being tried."""

    def __init__(self, env: gym.Env) -> None:
        self.observation_space = space = copy.deepcopy(env.observation_space)
        self.action_space = env.action_space
        space.seed(0)
        self._observations = [space.sample() for _ in range(3)]
        self.unusual: str | None = None
        self.sizes: dict[str, float] = {}  # for a signal that is to be small numbers of either sign

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self.age = 0
        return self._look(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        self.age += 1
        reward = (1.0 + self.age % 3) * (30 if self.unusual == REWARDS else 1)
        self.reward = (
            self.sizes[REWARDS] * np.cos(2.0 * self.age) if REWARDS in self.sizes else reward
        )
        return self._look(), self.reward, self.age >= _EPISODE_STEPS, False, {}

    def _look(self) -> Any:
        def enlarged(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: enlarged(part) for name, part in value.items()}
            if not isinstance(value, np.ndarray):
                return value
            if size := self.sizes.get(OBSERVATIONS):
                return size * np.cos(np.arange(value.size) + 2.0 * self.age).reshape(value.shape)
            return value * 7 + 3

        observation = copy.deepcopy(self._observations[self.age % 3])
        is_changed = self.unusual == OBSERVATIONS or OBSERVATIONS in self.sizes
        self.seen = enlarged(observation) if is_changed else observation
        return copy.deepcopy(self.seen)


class _Tap(gym.Wrapper):
    """Notes what goes into the wrapper above it, which may take several steps for one."""

    observation: Any = None
    rewards: Any = 0.0

    def reset(self, **arguments: Any) -> Any:
        observation, info = self.env.reset(**arguments)
        self.observation = copy.deepcopy(plain(observation))  # it may be scaled in place
        return observation, info

    def step(self, action: Any) -> Any:
        observation, reward, *rest = self.env.step(action)
        self.observation, self.rewards = copy.deepcopy(plain(observation)), self.rewards + reward
        return observation, reward, *rest


class _Bypass(gym.Wrapper):
    def __init__(self, layer: Any, signals: set[str]) -> None:
        super().__init__(layer)
        self._tap, self.signals = layer.env, signals
        if OBSERVATIONS in signals:
            self.observation_space = self._tap.observation_space

    def reset(self, **arguments: Any) -> Any:
        observation, info = self.env.reset(**arguments)
        return self._tap.observation if OBSERVATIONS in self.signals else observation, info

    def step(self, action: Any) -> Any:
        self._tap.rewards = 0.0
        observation, reward, *rest = self.env.step(action)
        if OBSERVATIONS in self.signals:
            observation = self._tap.observation
        return observation, self._tap.rewards if REWARDS in self.signals else reward, *rest
