"""Finding out, before a run, what an env gives and how its copies behave."""

import inspect
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from softq_torch.core.policy import SoftQ
from softq_torch.envs.facts import EnvFacts
from softq_torch.envs.faults import FAILURES, can_interrupt, may_hang
from softq_torch.envs.foreign import layers_of
from softq_torch.envs.games.turns import Turns, is_a_game
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.vector.starting import close_workers, started_workers
from softq_torch.errors import UserError
from softq_torch.plan.games import kind_of
from softq_torch.plan.probe import MOST_ENV_CALLS, GameOfTuplesError, play, played_beside, try_out
from softq_torch.plan.stored import like_stored, require_same_spaces
from softq_torch.spaces.action_spaces import actions_of


def inspect_env(recipe: EnvRecipe) -> EnvFacts:
    """Where a copy is costly, the one that is inspected goes on as the recipe's first."""
    workers, faults = started_workers(recipe, range(1)), recipe.shared.faults
    try:
        while True:
            try:
                workers = workers or started_workers(recipe, range(1))
                found = workers[0].call("apply", try_out, faults.restarts, env_calls=MOST_ENV_CALLS)
                break
            except GameOfTuplesError:
                close_workers(workers)
                workers, recipe = [], replace(recipe, is_of_tuples=True)
            except FAILURES as error:
                faults.absorb(error, f"Env {recipe.first_index} of {recipe.id}")
                close_workers(workers)
                workers = []
        if _may_share_state(recipe, found) and _shares_state(recipe, found, workers):
            found = found._replace(shares_state=True, notices=[*found.notices, _sharing(recipe)])
        if recipe.is_costly:
            recipe.shared.spares |= dict(enumerate(workers, recipe.first_index))
            workers = []
    finally:
        close_workers(workers)
    for notice in found.notices:
        recipe.shared.notify(notice)
    return found


def inspect_for(agent: SoftQ, recipe: EnvRecipe, owner: str) -> EnvFacts:
    """Inspect another env than an agent's own, and read it as that agent does."""
    found = inspect_env(recipe)
    spec = found.specs[0].with_lists_of(agent.observations, any_length=True)
    actions = like_stored(found.specs[1], agent.blueprint)
    require_same_spaces(agent.blueprint, (spec, actions), owner, any_rows=True)
    # Only a board's values must be small whole numbers.
    pairs = zip(spec.leaves, agent.observations.leaves, strict=True)
    leaves = (replace(own, is_board=its.is_board, is_wide=its.is_wide) for own, its in pairs)
    return found._replace(specs=(replace(spec, leaves=tuple(leaves)), actions))


def is_a_duel_in_the_open(game: Any) -> bool:
    """Whether two rivals move in turn and hide nothing. This plays the game, so give it a copy."""
    turns = Turns(game)
    found = kind_of(turns, actions_of(turns.action_space, None, "The game"), 0, "auto")
    return len(turns.agents) == 2 and found.kind == "rivals" and not found.hides_something


def settled(recipe: EnvRecipe, needs_one: bool, resources: ExitStack) -> EnvRecipe:
    """Return the recipe with its ``only`` env, if its factory has no more to give."""
    resources.callback(recipe.shared.close)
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


def _may_share_state(recipe: EnvRecipe, found: EnvFacts) -> bool:
    is_alone = recipe.only is not None or (recipe.is_costly and recipe.num_envs == 1)
    return recipe.vectorization == "sync" and not is_alone and not found.is_stock


@may_hang
def _shares_state(recipe: EnvRecipe, found: EnvFacts, workers: list[Any]) -> bool:
    """Whether a copy's episode changes when another copy is stepped beside it."""
    actions, seed, extra, is_beside = found.specs[1], found.seed, [], False
    try:
        workers += started_workers(recipe, range(1, 2))
        first, second = (worker.instance.env for worker in workers)
        if found.replays:
            play(second, recipe, actions, seed + 1)
        elif recipe.is_costly or play(second, recipe, actions, seed).checksum != found.checksum:
            return False
        else:  # only a new copy can repeat the first one's episode
            extra = started_workers(recipe, range(2, 3))
            first = extra[0].instance.env  # type: ignore[attr-defined]
        is_beside = found.replays
        return played_beside(first, second, recipe, actions, seed) != found.checksum
    except FAILURES:  # this proves something only if both had played the same steps alone
        close_workers(workers)
        workers.clear()
        return is_beside
    finally:
        close_workers(extra)


def _sharing(recipe: EnvRecipe) -> str:
    return (
        f"The copies of {recipe.id} share state in this process: stepping one changes what another "
        "gives, so the run learns from mixed-up episodes. Set env.vectorization=subprocess, which "
        "gives each a process of its own."
    )
