"""job-shop-lib's env, with one action for each job. Importing this registers two instances.

python -m softq_torch.train env.id=benchmarks.learning.job_shop:ft06-v0
"""

from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np


class JobShop(gym.Wrapper):
    """The action names a job, whose next operation has one machine. The return is −makespan.

    The graph's edges are left out, as they come as categories and not as a ``Graph``.
    """

    def __init__(self, instance: str) -> None:
        self._instance = instance
        super().__init__(env := _made(instance))
        self.action_space = gym.spaces.Discrete(env.instance.num_jobs)
        tables = {name: env.observation_space[name] for name in ("jobs", "machines")}
        self.observation_space = gym.spaces.Dict(tables)

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        self.env = _made(self._instance)  # its own reset leaves features of the last schedule
        return self._shown(*self.env.reset(**arguments))

    def step(self, action: int) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step((int(action), -1))
        observation, info = self._shown(observation, info)
        return observation, float(reward), terminated, truncated, info

    def _shown(self, observation: Any, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        jobs = [job for _, _, job in info["available_operations_with_ids"]]
        mask = np.isin(np.arange(self.unwrapped.instance.num_jobs), jobs)  # type: ignore[attr-defined]
        return {name: observation[name] for name in ("jobs", "machines")}, {"action_mask": mask}


def _made(instance: str) -> Any:
    from job_shop_lib.benchmarking import load_benchmark_instance
    from job_shop_lib.dispatching.feature_observers import FeatureObserverType
    from job_shop_lib.graphs import build_disjunctive_graph
    from job_shop_lib.reinforcement_learning import SingleJobShopGraphEnv

    graph = build_disjunctive_graph(load_benchmark_instance(instance))
    return SingleJobShopGraphEnv(graph, list(FeatureObserverType))


def best_rule(observation: Any, env: Any) -> int:
    """Follow the library's dispatching rule that does best on this instance."""
    return _jobs_in_turn(env.instance.name)[env.dispatcher.schedule.num_scheduled_operations]


@cache
def _jobs_in_turn(name: str) -> list[int]:
    from job_shop_lib.benchmarking import load_benchmark_instance
    from job_shop_lib.dispatching.rules import DispatchingRuleSolver, DispatchingRuleType

    rules = (rule for rule in DispatchingRuleType if rule.value != "random")
    schedules = (DispatchingRuleSolver(rule).solve(load_benchmark_instance(name)) for rule in rules)
    best = min(schedules, key=lambda schedule: schedule.makespan())
    operations = (operation for machine in best.schedule for operation in machine)
    return [operation.job_id for operation in sorted(operations, key=lambda own: own.start_time)]


for _instance in "ft06", "la01":
    gym.register(f"{_instance}-v0", f"{__name__}:JobShop", kwargs={"instance": _instance})
