"""Limits on costs: beside a linear program's exact answer, and beside hand-picked fines.

python -m benchmarks.learning.limits TASK SEED [FINE ...]

TASK is mdp, WaterTower or HalfCheetah. With no fine, the run is given the limit.
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.optimize import linprog

import softq_torch
from benchmarks.learning.applied_envs import WaterTower
from benchmarks.learning.records import RESULTS

_STATES, _ACTIONS, _GOES_ON = 10, 3, 0.9


class RandomMdp(gym.Env):
    """Each step ends the episode with the chance 0.1. What pays more tends to cost more."""

    observation_space, action_space = gym.spaces.Discrete(_STATES), gym.spaces.Discrete(_ACTIONS)

    def __init__(self, number: int) -> None:
        rng = np.random.default_rng(number)
        self.moves = rng.dirichlet(np.full(_STATES, 0.3), (_STATES, _ACTIONS))
        self.rewards = rng.random((_STATES, _ACTIONS))
        self.costs = (self.rewards + rng.random((_STATES, _ACTIONS))) ** 2 / 2

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict]:
        super().reset(seed=seed)
        self.state = int(self.np_random.integers(_STATES))
        return self.state, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict]:
        pair, (move, end) = (self.state, action), self.np_random.random(2)
        self.state = min(int(self.moves[pair].cumsum().searchsorted(move)), _STATES - 1)
        return self.state, self.rewards[pair], end > _GOES_ON, False, {"cost": self.costs[pair]}

    def exactly(self, chances: np.ndarray) -> tuple[float, float]:
        """Return a policy's mean return and cost."""
        flow = np.eye(_STATES) - _GOES_ON * np.einsum("sa,sat->ts", chances, self.moves)
        visits = np.linalg.solve(flow, np.full(_STATES, 1 / _STATES))[:, None] * chances
        return float((visits * self.rewards).sum()), float((visits * self.costs).sum())

    def best(self, gains: np.ndarray, limit: float) -> np.ndarray:
        """Return the policy with the most of them, by the linear program over the visits."""
        leaving = np.eye(_STATES).repeat(_ACTIONS, 1)
        flow = leaving - _GOES_ON * self.moves.reshape(-1, _STATES).T
        starts = np.full(_STATES, 1 / _STATES)
        found = linprog(-gains.ravel(), self.costs.reshape(1, -1), [limit], flow, starts)
        visits = found.x.reshape(_STATES, _ACTIONS)
        return visits / visits.sum(1, keepdims=True)


class Speeding(gym.Wrapper):
    def __init__(self) -> None:
        super().__init__(gym.make("HalfCheetah-v5"))

    def step(self, action: Any) -> Any:
        *rest, info = self.env.step(action)
        return *rest, {"speeding": float(info["x_velocity"] > 0.5)}


class Fined(gym.Wrapper):
    def __init__(self, env: gym.Env, name: str, fine: float) -> None:
        super().__init__(env)
        self._name, self._fine = name, fine

    def step(self, action: Any) -> Any:
        seen, reward, terminated, truncated, info = self.env.step(action)
        return seen, reward - self._fine * info[self._name], terminated, truncated, info


class Task(NamedTuple):
    make: Any
    cost: str
    limit: float
    steps: int
    episodes: int  # that score the last policy


TASKS = {
    "WaterTower": Task(lambda: WaterTower(fine=0), "dry", 0.2, 150_000, 400),
    "HalfCheetah": Task(Speeding, "speeding", 100, 80_000, 10),
}


def _trained(make: Any, seed: int, steps: int, **more: Any) -> softq_torch.Policy:
    with TemporaryDirectory() as folder:
        settings: dict[str, Any] = {"seed": seed, "total_steps": steps, "eval.every_steps": 0}
        settings |= {"hydra.run.dir": Path(folder), "checkpoint.replay": False}
        return softq_torch.fit(make, settings | more, quiet=True)[0]


def on_a_finite_mdp(seed: int) -> dict[str, Any]:
    """The limit is half way from the least cost to that of the best policy with no limit."""
    mdp = RandomMdp(seed)
    limit = sum(mdp.exactly(mdp.best(own, 1e9))[1] for own in (mdp.rewards, -mdp.costs)) / 2
    policy = _trained(lambda: RandomMdp(seed), seed, 100_000, constraints={"cost": limit})
    chances = np.array([policy.probabilities(state) for state in range(_STATES)])
    earned, cost = mdp.exactly(np.eye(_ACTIONS)[chances.argmax(1)] if policy.greedy else chances)
    best = mdp.exactly(mdp.best(mdp.rewards, limit))[0]
    random = mdp.exactly(np.full_like(chances, 1 / _ACTIONS))[0]
    return {"limit": limit, "cost": cost, "mean": earned, "best": best, "random": random}


def by_playing(task: Task, seed: int, fine: float | None) -> dict[str, Any]:
    if fine is None:
        policy = _trained(task.make, seed, task.steps, constraints={task.cost: task.limit})
    else:  # the horizon that a run with a limit has
        policy = _trained(
            lambda: Fined(task.make(), task.cost, fine),
            seed,
            task.steps,
            gamma=0.99,
            eval={"episodes": 1},
        )
    envs = [task.make() for _ in range(task.episodes)]
    seen, totals, is_over = [env.reset(seed=n)[0] for n, env in enumerate(envs)], np.zeros(2), False
    while not is_over:  # all episodes have one length
        steps = [env.step(a) for env, a in zip(envs, policy.act_batch(seen), strict=True)]
        totals += np.mean([(step[1], step[4][task.cost]) for step in steps], 0)
        seen, is_over = [step[0] for step in steps], steps[0][3]
    return {"fine": fine, "limit": task.limit, "cost": totals[1], "mean": totals[0]}


if __name__ == "__main__":
    name, seed, *fines = sys.argv[1], int(sys.argv[2]), *map(float, sys.argv[3:])
    for own in (*fines,) or (None,):
        found = on_a_finite_mdp(seed) if name == "mdp" else by_playing(TASKS[name], seed, own)
        row = {"task": name, "seed": seed} | {k: x and round(float(x), 3) for k, x in found.items()}
        print(row, flush=True)
        with (RESULTS / "limits.jsonl").open("a") as file:
            print(json.dumps(row), file=file)
