"""Choosing how a recipe's envs are made."""

from contextlib import ExitStack
from dataclasses import replace

from softq_torch.envs.copies.in_turn import Envs
from softq_torch.envs.copies.native import NativeEnvs
from softq_torch.envs.copies.pool import PoolEnvs
from softq_torch.envs.copies.subprocesses import SubprocessEnvs
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import ObservationSpec

_KINDS = {"sync": Envs, "subprocess": SubprocessEnvs, "native": NativeEnvs, "envpool": PoolEnvs}


def make_envs(recipe: EnvRecipe, observations: ObservationSpec, actions: ActionSpec) -> Envs:
    return _KINDS[recipe.vectorization](recipe, observations, actions)


def settled(recipe: EnvRecipe, needs_one: bool, resources: ExitStack) -> EnvRecipe:
    """Return the recipe with its ``only`` env, if one will do or a factory has no more to give."""
    if needs_one and recipe.vectorization == "sync":
        only = recipe.make_base()
        resources.callback(only.close)
        return replace(recipe, only=only)
    if needs_one or recipe.factory is None or isinstance(recipe.factory, type):
        return recipe
    first, second = recipe.make_base(), recipe.make_base()
    inner = [getattr(env.unwrapped, "bare", env.unwrapped) for env in (first, second)]
    if inner[0] is inner[1]:
        return replace(recipe, only=first, num_envs=1, vectorization="sync")
    first.close()
    second.close()
    return recipe
