"""From an id to a registered env, with no registration step for the suites that we know."""

import difflib
import importlib
import importlib.util
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from softq_torch.envs.atari import SeededWithNoReload
from softq_torch.envs.games.turns import Turns
from softq_torch.errors import UserError, import_extra
from softq_torch.support.components import import_module

_FAMILIES = "classic", "butterfly", "sisl", "atari", "mpe", "mpe2", "pettingzoo"


def find_spec(env_id: str) -> EnvSpec:
    """Return the env's registration, importing what it takes. Also run in each subprocess."""
    module, _, name = env_id.rpartition(":")
    if module:
        import_module(module, f"env.id={env_id}")
    if name not in gym.registry:
        _register_suite(name)
    if name in gym.registry:
        return gym.registry[name]
    if versions := [spec for spec in gym.registry.values() if spec.id == f"{name}-v{spec.version}"]:
        return max(versions, key=lambda spec: spec.version or 0)
    if maker := maker_of(name):
        gym.register(name, maker)
        return gym.registry[name]
    by_lower_case = {known.lower(): known for known in (*gym.registry, *known_ids())}
    near = [
        by_lower_case[match] for match in difflib.get_close_matches(name.lower(), by_lower_case)
    ]
    suggestion = f" Did you mean {' or '.join(near)}?" if near else ""
    raise UserError(
        f"env.id={env_id} is not a registered env.{suggestion} "
        "For an env of your own, name the module that registers it: env.id=module:Id."
    )


def missing_dependency(env_id: str, error: Exception) -> UserError:
    if "Box2D" in str(error):
        return UserError(
            f"env.id={env_id} needs Box2D, which is not installed: it has no wheel for ARM Linux, "
            "where it is left out. Build it with a C++ compiler (pip install swig box2d-py), or in "
            "Docker add --platform linux/amd64."
        )
    if "MuJoCo" in str(error):
        import_extra("mujoco", "mujoco", f"env.id={env_id}")
    return UserError(f"env.id={env_id} lacks a dependency: {error}")


def _register_suite(name: str) -> None:
    purpose = f"env.id={name}"
    if name.startswith("MinAtar/") and "MinAtar/Breakout-v1" not in gym.registry:
        import_extra("minatar.gym", "minatar", purpose).register_envs()
    elif name.startswith(("MiniGrid-", "BabyAI-")):
        import_extra("minigrid", "minigrid", purpose)
    elif name.startswith("ALE/") or "NoFrameskip-" in name:
        ale = import_extra("ale_py", "atari", purpose)
        import_extra("cv2", "atari", purpose)
        ale.ALEInterface.setLoggerMode(ale.LoggerMode.Warning)


def adapt(env: gym.Env, spec: EnvSpec) -> gym.Env:
    """Make a known suite's episodes depend on their seed and actions alone."""
    if is_atari(spec):
        return SeededWithNoReload(env)
    return _FreshStickyAction(env) if spec.namespace == "MinAtar" else env


def code_counts(env: gym.Env) -> tuple[int, ...]:
    """Return how many codes each channel of a known suite's grid has, where its space says 256."""
    if any(base.__name__ == "MiniGridEnv" for base in type(env.unwrapped).__mro__):
        return 11, 6, 4  # objects, colours, and a door's state or the agent's direction
    return ()


def is_atari(spec: EnvSpec) -> bool:
    return spec.entry_point == "ale_py.env:AtariEnv"


class _FreshStickyAction(gym.Wrapper):
    """MinAtar would repeat the last episode's final action at the start of the next."""

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        self.env.get_wrapper_attr("game").last_action = 0
        return self.env.reset(**arguments)


def maker_of(name: str) -> Callable[..., Turns] | None:
    """``name`` is in PettingZoo's registry, or is a module that has ``env``, as its games were."""
    family = re.split(r"[/.]", name)[0]
    if family in _FAMILIES:
        import_extra(
            "mpe2" if family.startswith("mpe") else "pettingzoo", "games", f"env.id={name}"
        )
    if family in _FAMILIES and "." in name:
        with suppress(ModuleNotFoundError):
            return partial(_made, importlib.import_module(name).env)
    if importlib.util.find_spec("pettingzoo") is None:
        return None
    pettingzoo = importlib.import_module("pettingzoo")
    wanted = re.sub(r"_(v\d+)$", r"-\1", name)
    for registry in pettingzoo.aec_registry, pettingzoo.parallel_registry:
        for known, spec in registry.items():
            if wanted in (known, known.partition("/")[2]):
                return partial(_made, spec.make)
    return None


def known_ids() -> list[str]:
    if importlib.util.find_spec("pettingzoo") is None:
        return []
    return list(importlib.import_module("pettingzoo").aec_registry)


def _made(make: Callable[..., Any], /, **kwargs: Any) -> Turns:
    return Turns(make(**kwargs))
