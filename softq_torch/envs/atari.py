"""What the Arcade Learning Environment needs beyond a registration."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

_PREPROCESSING = "gymnasium.wrappers.AtariPreprocessing"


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


def vector_settings(kwargs: Mapping[str, Any], wrappers: Any) -> dict[str, Any] | None:
    """Return the arguments with which ALE's vector env plays as the single one with its wrappers.

    ``None`` if there are none.
    """
    settings = {k: v for k, v in kwargs.items() if k != "obs_type"}
    settings |= {"stack_num": 1, "reward_clipping": False, "use_fire_reset": False}
    if not wrappers and kwargs.get("obs_type", "rgb") != "ram":
        plain = {"img_height": 210, "img_width": 160, "maxpool": False, "noop_max": 0}
        return settings | plain | {"grayscale": kwargs.get("obs_type") == "grayscale"}
    wrapper, *others = [{"_target_": w} if isinstance(w, str) else w for w in wrappers] or [{}]
    known = {"_target_", "noop_max", "frame_skip", "screen_size"}
    if others or wrapper.get("_target_") != _PREPROCESSING or wrapper.keys() - known:
        return None
    width, height = np.broadcast_to(wrapper.get("screen_size", 84), 2).tolist()
    return settings | {
        "img_height": height,
        "img_width": width,
        "noop_max": wrapper.get("noop_max", 30),
        "frameskip": wrapper.get("frame_skip", 4),
    }
