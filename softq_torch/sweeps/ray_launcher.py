"""Jobs as Ray tasks.

Hydra's own Ray launcher needs a cloudpickle older than joblib's, and brings the AWS client with it.
"""

import math
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, JobStatus, run_job, setup_globals
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig, OmegaConf, open_dict

from softq_torch.launch.devices import usable_cores
from softq_torch.support.ray_start import started_ray
from softq_torch.sweeps.job_process import Report

_RAY_RESOLUTION = 10_000  # Ray counts resources in ten-thousandths


class RayLauncher(Launcher):
    def __init__(self, ray: DictConfig) -> None:
        self._init, self._remote = _given(ray.init), _given(ray.remote)
        self._local = self._init.setdefault("address", "local") == "local"

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        self._context, self._task, self._config = hydra_context, task_function, config

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        ray = self._connect()
        remote, tasks = ray.remote(_run_task), []
        for number, overrides in enumerate(job_overrides, initial_job_idx):
            config = self._context.config_loader.load_sweep_config(self._config, list(overrides))
            with open_dict(config):
                config.hydra.job.id = config.hydra.job.num = number
            needs = share_of(ray.cluster_resources(), int(config.threads), config.device)
            arguments = self._context, self._task, config, Singleton.get_state(), Path.cwd()
            tasks.append(remote.options(**needs | self._remote).remote(*arguments))
        return [_result(ray, task) for task in tasks]

    def _connect(self) -> Any:
        settings = {"num_cpus": usable_cores()} if self._local else {}
        key = "hydra.launcher.ray.init.address"
        return started_ray("hydra/launcher=ray", key, **settings | self._init)[0]


def share_of(cluster: Mapping[str, float], threads: int, device: str) -> dict[str, float]:
    """Return what a job asks of Ray, so that jobs fill the cores and spread over the GPUs."""
    # A cluster that grows on demand may have no cores yet.
    cores = cluster.get("CPU") or threads
    needs = {"num_cpus": min(threads, cores), "num_gpus": 0.0}
    if device != "cpu" and (gpus := cluster.get("GPU")):
        jobs_on_a_gpu = math.ceil(cores // needs["num_cpus"] / gpus)
        needs["num_gpus"] = _RAY_RESOLUTION // jobs_on_a_gpu / _RAY_RESOLUTION
    return needs


def _given(settings: DictConfig) -> dict[str, Any]:
    values: Any = OmegaConf.to_container(settings, resolve=True)
    return {key: value for key, value in values.items() if value is not None}


def _run_task(
    context: HydraContext, task: TaskFunction, config: DictConfig, state: Any, folder: Path
) -> JobReturn:
    # Relative paths and the user's modules are found from where the sweep was started.
    os.chdir(folder)
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    setup_globals()
    Singleton.set_state(state)
    return run_job(task, config, "hydra.sweep.dir", "hydra.sweep.subdir", context)


def _result(ray: Any, task: Any) -> JobReturn:
    try:
        return ray.get(task)
    except ray.exceptions.RayError as error:  # its machine is gone, and Ray's retries are spent
        return JobReturn(
            status=JobStatus.COMPLETED, _return_value=Report("failed", error=str(error))
        )
