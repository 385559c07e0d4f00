"""Finding out, before a run, what an env gives and how its copies behave."""

from typing import Any

from softq_torch.envs.copies.hosting import close_hosts, started_hosts
from softq_torch.envs.faults import FAILURES, may_hang
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.trial import MOST_ENV_CALLS, Inspection, Specs, play, played_beside

__all__ = ["Inspection", "Specs", "inspect_env"]


def inspect_env(recipe: EnvRecipe) -> Inspection:
    """Where a copy is costly, the one that is inspected goes on as the recipe's first."""
    hosts, faults = started_hosts(recipe, range(1)), recipe.commons.faults
    try:
        while True:
            try:
                hosts = hosts or started_hosts(recipe, range(1))
                found = hosts[0].call("inspect", faults.restarts, env_calls=MOST_ENV_CALLS)
                break
            except FAILURES as error:
                faults.absorb(error, f"Env {recipe.first_index} of {recipe.id}")
                close_hosts(hosts)
                hosts = []
        if _may_share_state(recipe, found) and _shares_state(recipe, found, hosts):
            found = found._replace(shares_state=True, notices=[*found.notices, _sharing(recipe)])
        if recipe.is_costly:
            recipe.commons.spares |= dict(enumerate(hosts, recipe.first_index))
            hosts = []
    finally:
        close_hosts(hosts)
    for notice in found.notices:
        recipe.commons.notify(notice)
    return found


def _may_share_state(recipe: EnvRecipe, found: Inspection) -> bool:
    is_alone = recipe.only is not None or (recipe.is_costly and recipe.num_envs == 1)
    return recipe.vectorization == "sync" and not is_alone and not found.is_stock


@may_hang
def _shares_state(recipe: EnvRecipe, found: Inspection, hosts: list[Any]) -> bool:
    """Whether a copy's episode changes when another copy is stepped beside it."""
    actions, seed, extra, is_beside = found.specs[1], found.seed, [], False
    try:
        hosts += started_hosts(recipe, range(1, 2))
        first, second = (host.resident.env for host in hosts)
        if found.replays:
            play(second, recipe, actions, seed + 1)
        elif recipe.is_costly or play(second, recipe, actions, seed).checksum != found.checksum:
            return False
        else:  # only a new copy can repeat the first one's episode
            extra = started_hosts(recipe, range(2, 3))
            first = extra[0].resident.env  # type: ignore[attr-defined]
        is_beside = found.replays
        return played_beside(first, second, recipe, actions, seed) != found.checksum
    except FAILURES:  # this proves something only if both had played the same steps alone
        close_hosts(hosts)
        hosts.clear()
        return is_beside
    finally:
        close_hosts(extra)


def _sharing(recipe: EnvRecipe) -> str:
    return (
        f"The copies of {recipe.id} share state in this process: stepping one changes what another "
        "gives, so the run learns from mixed-up episodes. Set env.vectorization=subprocess, which "
        "gives each a process of its own."
    )
