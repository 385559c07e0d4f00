"""The env that ``compare`` or ``explain`` is given, set up as a policy's run had its own."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from functools import cache, partial
from typing import Any

import gymnasium as gym

from softq_torch.config.job import compose_job
from softq_torch.config.schema import Config
from softq_torch.config.validation import validate_section
from softq_torch.envs.factories import factory_of
from softq_torch.envs.foreign import layers_of
from softq_torch.envs.recipe import FACTORY_ID, EnvRecipe
from softq_torch.errors import UserError
from softq_torch.launch.envs import open_recipe
from softq_torch.support.components import as_spec, locate


def open_given_env(
    env: Any, of_a_run: Mapping[str, Any], caller: str, resources: ExitStack
) -> tuple[Config, EnvRecipe, list[str]]:
    """Return the config and the recipe, and a note on what they took over from the run."""
    values = dict(of_a_run or _defaults())
    own, chosen, factory = dict(values["env"]), dict(values["eval"]), factory_of(env, caller)
    if env is None and (not of_a_run or own["id"] in (None, FACTORY_ID)):
        raise UserError(f"{caller} needs env=, as fit takes it, or dataset=, a log.")
    kwargs, notes = own["kwargs"] | chosen.get("env_kwargs", {}), []
    if factory:
        is_made = not callable(env) or isinstance(env, gym.Env)
        kwargs = {} if is_made else _taken_by(factory, kwargs)
        if is_made or not _taken_by(factory, {own.get("index_kwarg") or "": 0}):
            own["index_kwarg"] = None
        own["wrappers"] = _missing_wrappers(own["wrappers"], partial(factory, **kwargs))
    elif env not in (None, own["id"]):
        kwargs, own["index_kwarg"] = {}, None
    if env is not None:
        own |= {"id": FACTORY_ID if factory else env, "action_mask": own.get("action_mask", "auto")}
        taken = {"env.kwargs": kwargs, "env.wrappers": own["wrappers"]}
        notes = [f"The env has the run's {key}={value}." for key, value in taken.items() if value]
    chosen |= {"env_kwargs": {}, "episodes": "auto", "stop_at_return": None}
    config = validate_section(Config, values | {"env": own | {"kwargs": kwargs}, "eval": chosen})
    recipe = open_recipe(config, factory, resources)
    assert recipe is not None
    return config, recipe, notes


@cache
def _defaults() -> dict[str, Any]:
    return compose_job([]).config().model_dump()


def _taken_by(factory: Callable[..., Any], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return them if it has such parameters, but for those that it has bound itself."""
    kwargs = {k: v for k, v in kwargs.items() if k not in getattr(factory, "keywords", ())}
    with suppress(TypeError, ValueError):
        inspect.signature(factory).bind_partial(**kwargs)
        return kwargs
    return {}


def _missing_wrappers(wrappers: list[Any], factory: Callable[[], Any]) -> list[Any]:
    if not wrappers:
        return []
    with closing(factory()) as env:
        present = set(map(type, layers_of(env)))
    return [w for w in wrappers if locate(as_spec(w)["_target_"], "env.wrappers") not in present]
