"""Getting a worker for a copy."""

from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.vector.ray_actors import RayWorker
from softq_torch.envs.vector.subprocesses import ProcessWorker
from softq_torch.envs.vector.workers import LocalWorker, Worker

_KINDS = {"subprocess": ProcessWorker, "ray": RayWorker}


def started_workers(recipe: EnvRecipe, places: range) -> list[Worker]:
    """Return a worker with its copy made, for each of these places among the recipe's copies.

    A copy that was made to be inspected is used again. The others start side by side.
    """
    kind, workers, starting = _KINDS.get(recipe.vectorization, LocalWorker), [], []
    try:
        for index in (recipe.first_index + place for place in places):
            if (worker := recipe.shared.spares.pop(index, None)) is None:
                starting.append(worker := kind(recipe, index))
            workers.append(worker)
        for worker in starting:
            worker.receive()
    except BaseException:
        close_workers(workers)
        raise
    return workers


def close_workers(workers: list[Worker]) -> None:
    if workers:
        workers[0].close_all(workers)
