"""Getting a host for a copy."""

from softq_torch.envs.copies.hosts import Host, LocalHost
from softq_torch.envs.copies.ray_actors import RayHost
from softq_torch.envs.copies.subprocesses import ProcessHost
from softq_torch.envs.recipe import EnvRecipe

_KINDS = {"subprocess": ProcessHost, "ray": RayHost}


def started_hosts(recipe: EnvRecipe, places: range) -> list[Host]:
    """Return a host with its copy made, for each of these places among the recipe's copies.

    A copy that was made to be inspected is used again. The others start side by side.
    """
    kind, hosts, starting = _KINDS.get(recipe.vectorization, LocalHost), [], []
    try:
        for index in (recipe.first_index + place for place in places):
            if (host := recipe.commons.spares.pop(index, None)) is None:
                starting.append(host := kind(recipe, index))
            hosts.append(host)
        for host in starting:
            host.receive()
    except BaseException:
        close_hosts(hosts)
        raise
    return hosts


def close_hosts(hosts: list[Host]) -> None:
    if hosts:
        hosts[0].close_all(hosts)
