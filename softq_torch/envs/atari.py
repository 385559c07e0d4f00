"""What the Arcade Learning Environment needs beyond a registration."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

_PREPROCESSING = "gymnasium.wrappers.AtariPreprocessing"
# The vector env has other defaults, and of the single env's arguments only those that are shared.
_SINGLE_DEFAULTS: dict[str, Any] = {
    "obs_type": "rgb",
    "frameskip": 4,
    "repeat_action_probability": 0.25,
    "max_num_frames_per_episode": 2**31 - 1,
}
_SHARED = {
    *_SINGLE_DEFAULTS,
    "game",
    "full_action_space",
    "continuous",
    "continuous_action_threshold",
}


class SeededWithNoReload(gym.Wrapper):
    """ALE takes a seed only by loading the ROM again, which costs as much as hundreds of frames.

    Its one use of the seed is for sticky actions. So those are drawn here, by the same rule, and
    each episode starts from a snapshot of the freshly loaded machine.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        atari: Any = env.unwrapped
        self._atari, ale = atari, atari.ale
        atari.ale = self._sticky = _Sticky(ale, ale.getFloat("repeat_action_probability"))
        ale.setFloat("repeat_action_probability", 0.0)
        env.reset(seed=0)
        self._loaded = ale.cloneState(include_rng=True)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self._atari.np_random = self._sticky.rng = np.random.default_rng(seed)
            self._atari.ale.restoreState(self._loaded)
        self._sticky.held = 0, 1.0
        return self.env.reset(options=options)


class _Sticky:
    """An ``ALEInterface`` on which each frame repeats the last one's action with some chance."""

    def __init__(self, ale: Any, chance: float) -> None:
        self._ale, self._chance = ale, chance
        self.rng = np.random.default_rng()
        self.held: tuple[Any, ...] = 0, 1.0

    def act(self, *action: Any) -> float:
        if self.rng.random() >= self._chance:
            self.held = action
        return self._ale.act(*self.held)

    def __getattr__(self, name: str) -> Any:
        self.__dict__[name] = found = getattr(self._ale, name)
        return found


def vector_settings(
    kwargs: Mapping[str, Any], wrappers: Any, step_limit: int | None
) -> dict[str, Any]:
    """Return the arguments with which ALE's vector env plays as the single one with its wrappers.

    Raises:
        ValueError: There are none. Its text names what is in the way.
    """
    settings = _SINGLE_DEFAULTS | {k: v for k, v in kwargs.items() if v is not None}
    screen = settings.pop("obs_type")
    if lacking := [name for name in settings if name not in _SHARED and settings[name]]:
        raise ValueError(f"env.kwargs.{lacking[0]}")
    if not isinstance(settings["frameskip"], int):
        raise ValueError("a random frameskip")
    settings = {name: value for name, value in settings.items() if name in _SHARED}
    settings |= {"stack_num": 1, "reward_clipping": False, "use_fire_reset": False}
    if screen == "ram":
        raise ValueError("env.kwargs.obs_type=ram")
    if wrappers:
        settings |= _preprocessing(wrappers, settings["frameskip"])
    else:
        settings |= {"img_height": 210, "img_width": 160, "maxpool": False, "noop_max": 0}
        settings["grayscale"] = screen == "grayscale"
    if step_limit:
        frames = settings["max_num_frames_per_episode"], step_limit * settings["frameskip"]
        settings["max_num_frames_per_episode"] = min(frames)
    return settings


def _preprocessing(wrappers: Any, own_skip: int) -> dict[str, Any]:
    specs: list[Any] = [{"_target_": w} if isinstance(w, str) else w for w in wrappers]
    wrapper, *others = specs
    known = {"_target_", "noop_max", "frame_skip", "screen_size"}
    if others or wrapper.get("_target_") != _PREPROCESSING or wrapper.keys() - known:
        raise ValueError("these env.wrappers")
    width, height = np.broadcast_to(wrapper.get("screen_size", 84), 2).tolist()
    skip, noops = wrapper.get("frame_skip", 4), wrapper.get("noop_max", 30)
    return {
        "img_height": height,
        "img_width": width,
        "noop_max": noops * own_skip,  # it counts frames, and the wrapper the env's steps
        "frameskip": skip * own_skip,
        "maxpool": skip > 1,
    }
