"""Choosing how a recipe's envs are made."""

import inspect
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from softq_torch.envs.copies.apart import EnvsApart
from softq_torch.envs.copies.in_turn import Envs
from softq_torch.envs.copies.native import NativeEnvs
from softq_torch.envs.copies.pool import PoolEnvs
from softq_torch.envs.faults import can_interrupt
from softq_torch.envs.foreign import layers_of
from softq_torch.envs.games.turns import is_a_game
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.errors import UserError
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import ObservationSpec

_KINDS = {
    "sync": Envs,
    "subprocess": EnvsApart,
    "ray": EnvsApart,
    "native": NativeEnvs,
    "envpool": PoolEnvs,
}


def make_envs(recipe: EnvRecipe, observations: ObservationSpec, actions: ActionSpec) -> Envs:
    return _KINDS[recipe.vectorization](recipe, observations, actions)


def settled(recipe: EnvRecipe, needs_one: bool, resources: ExitStack) -> EnvRecipe:
    """Return the recipe with its ``only`` env, if its factory has no more to give."""
    resources.callback(recipe.commons.close)
    recipe = _with_its_only_env(replace(recipe, is_single=needs_one))
    if recipe.timeout_seconds and recipe.vectorization == "sync" and not can_interrupt():
        raise UserError(
            "env.timeout_seconds cannot break into a call on Windows, or outside the main thread. "
            "Set env.vectorization=subprocess."
        )
    return recipe


def _with_its_only_env(recipe: EnvRecipe) -> EnvRecipe:
    may_repeat = recipe.factory is not None and not isinstance(recipe.factory, type)
    if recipe.is_costly:  # it is not called just to see
        may_repeat = may_repeat and _holds_an_env(recipe.factory)
    if may_repeat:
        first, second = recipe.make_base(0), recipe.make_base(1)
        if layers_of(first)[-1] is layers_of(second)[-1]:
            # Its owner holds any normaliser's statistics, and will go on using them.
            alone = replace(recipe, num_envs=1, vectorization="sync", asynchronous=False)
            return replace(alone, only=first, normalizers="keep")
        first.close()
        second.close()
    return recipe


def _holds_an_env(factory: Any) -> bool:
    if not inspect.isfunction(factory):
        return False
    seen = inspect.getclosurevars(factory)
    values = [*seen.nonlocals.values(), *seen.globals.values(), *(factory.__defaults__ or ())]
    return any(
        not isinstance(v, type) and hasattr(v, "action_space") and not is_a_game(v) for v in values
    )
