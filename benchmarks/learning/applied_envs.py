"""Applied tasks, each with the rule that a practitioner would use. Importing this registers them.

python -m softq_torch.train env.id=benchmarks.learning.applied_envs:Tank-v0
"""

from collections.abc import Callable
from functools import cache
from itertools import accumulate
from typing import Any

import gymnasium as gym
import numpy as np

Step = tuple[Any, float, bool, bool, dict[str, Any]]
Rule = Callable[[Any, Any], Any]  # from the observation and the unwrapped env to an action

# s and S in deviations of the demand, by the number of links: the best of a grid, on other seeds.
_SAFETY = {3: (2.0, 3.0), 11: (1.0, 2.0)}


class Tour(gym.Env):
    """A round trip through new cities. A row has x, y, and whether it is visited, here or home."""

    def __init__(self, cities: int = 20) -> None:
        self._count = cities
        self.observation_space = gym.spaces.Box(0, 1, (cities, 5))
        self.action_space = gym.spaces.Discrete(cities)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._rows, self._here = np.zeros((self._count, 5), np.float32), 0
        self._rows[:, :2] = self.np_random.random((self._count, 2))
        self._rows[0, 2:] = 1
        return self._rows.copy(), {"action_mask": self._rows[:, 2] == 0}

    def step(self, action: int) -> Step:
        rows = self._rows
        length = np.linalg.norm(rows[action, :2] - rows[self._here, :2])
        rows[self._here, 3], rows[action, 2:4], self._here = 0, 1, action
        if is_over := bool(rows[:, 2].all()):
            length += np.linalg.norm(rows[action, :2] - rows[0, :2])
        return rows.copy(), -float(length), is_over, False, {"action_mask": rows[:, 2] == 0}


class Tank(gym.Env):
    """Up to 4 litres leave at each step, and the action lets in up to 20. A litre off costs 1.

    Random play floods it, and costs a thousand times what the best play does.
    """

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,))
    action_space = gym.spaces.Discrete(21)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._level = 0
        return np.zeros(1, np.float32), {}

    def step(self, action: int) -> Step:
        self._level += int(action) - int(self.np_random.integers(5))
        return np.array([self._level], np.float32), -abs(self._level), False, False, {}


class Backorders(gym.Env):
    """Orders take three days. A day costs 1 for each item held, and 9 for each one owed.

    The observation is the stock less what is owed, and then what arrives in one and two days.
    """

    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,))
    action_space = gym.spaces.Box(0, 40, (1,), np.int64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._pipeline = np.array([15, 8, 8], np.float32)
        return self._pipeline.copy(), {}

    def step(self, action: np.ndarray) -> Step:
        stock, next_day, day_after = self._pipeline
        left = stock - self.np_random.poisson(8)
        self._pipeline = np.array([left + next_day, day_after, action[0]], np.float32)
        return self._pipeline.copy(), -float(max(left, -9 * left)), False, False, {}


class WaterTower(gym.Env):
    """Pump a town's water for a week, at prices that are known 8 hours ahead.

    The bill is mostly luck, and each hour in which the tower runs dry is fined.
    """

    observation_space = gym.spaces.Dict(
        level=gym.spaces.Box(0, 100, (1,)),
        prices=gym.spaces.Box(-50, 500, (8,)),
        hour=gym.spaces.Discrete(24),
    )
    action_space = gym.spaces.Box(0, 30, (1,))

    def __init__(self, fine: float = 20.0) -> None:
        self.fine = fine

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[dict, dict]:
        super().reset(seed=seed)
        rng, hours = self.np_random, np.arange(177) % 24
        drift = list(accumulate(rng.normal(0, 12, 177), lambda x, step: 0.8 * x + step))
        daily = 100 + 50 * np.sin((hours - 11) / 12 * np.pi)
        self._prices = rng.uniform(0.6, 1.4) * daily + drift
        self._needs = (10 + 6 * np.sin((hours - 8) / 12 * np.pi)) * rng.lognormal(0, 0.3, 177)
        self._level, self._now = rng.uniform(30, 70), 0
        return self._observation(), {}

    def step(self, action: np.ndarray) -> Step:
        pumped = float(action[0])
        level = self._level + pumped - self._needs[self._now]
        bill = self._prices[self._now] * pumped * (1 + pumped / 60) / 1000
        self._level, self._now = min(max(level, 0), 100), self._now + 1
        info = {"bill": bill, "dry": float(level < 0)}
        return self._observation(), -bill - self.fine * (level < 0), False, self._now == 168, info

    def _observation(self) -> dict[str, Any]:
        return {
            "level": np.array([self._level], np.float32),
            "prices": self._prices[self._now : self._now + 8].astype(np.float32),
            "hour": self._now % 24,
        }


class FreshKnapsack(gym.Wrapper):
    """or-gymnasium's binary knapsack, with new items at each reset. It ends when nothing fits."""

    def __init__(self) -> None:
        from or_gymnasium import BinaryKnapsackEnv

        super().__init__(BinaryKnapsackEnv())
        self.set_wrapper_attr("randomize_params_on_reset", True)

    def step(self, action: int) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        is_full = not observation["action_mask"].any()
        return observation, float(reward), terminated or is_full, truncated, info


def best_fit(observation: np.ndarray, env: Any = None) -> int:
    *bins, item = observation.tolist()
    return max((at for at, count in enumerate(bins) if count and at + item <= len(bins)), default=0)


def order_up_to(observation: np.ndarray, env: Any = None) -> np.ndarray:
    demand, on_order = observation[4], observation[5:].sum()
    return np.array([np.clip(5.5 * demand - on_order, 0, 0.9 * demand)])


def base_stocks(observation: np.ndarray, env: Any) -> np.ndarray:
    positions = np.cumsum(env.I[env.period] + env.T[env.period])
    return np.clip(np.array([85, 200, 400]) - positions, 0, env.supply_capacity)


@cache
def _stock_networks() -> dict[int, Any]:
    """By the size of the observation, since a rule that serves as a prior is given no env."""
    envs = (gym.make(f"gym_invmgmt:GymInvMgmt/{name}-v0") for name in ("Serial", "MultiEchelon"))
    return {gym.spaces.flatdim(e.observation_space): e.get_wrapper_attr("network") for e in envs}


def reorder_points(observation: np.ndarray, env: Any = None) -> np.ndarray:
    """(s,S) at each node of gym-invmgmt, with its share of the demand over its lead time."""
    network = _stock_networks()[len(observation)]
    links, nodes = network.reorder_links, list(network.main_nodes)
    sizes = 1, 1, len(nodes), *(network.lead_times[link] for link in links)
    _, [owed], stocks, *pipelines = np.split(observation, np.cumsum(sizes))
    flows, orders = dict.fromkeys(network.graph, 0.0) | {1: 20.0}, np.zeros(len(links))
    for node in sorted({buyer for _, buyer in links}):
        own = [place for place, (_, buyer) in enumerate(links) if buyer == node]
        for place in own:
            flows[links[place][0]] += flows[node] / len(own)
        demand = flows[node] * (1 + np.mean([network.lead_times[links[place]] for place in own]))
        position = stocks[nodes.index(node)] + sum(pipelines[place].sum() for place in own)
        position -= owed * (node == 1)
        low, high = (demand + deviations * demand**0.5 for deviations in _SAFETY[len(links)])
        orders[own] = (high - position) / len(own) if position < low else 0
    return orders


def densest_item(observation: dict[str, np.ndarray], env: Any = None) -> int:
    weights, values, _ = observation["state"][:, :-1]
    return int(np.where(observation["action_mask"], values / weights, -1).argmax())


def nearest_city(rows: np.ndarray, env: Any = None) -> int:
    distances = np.linalg.norm(rows[:, :2] - rows[rows[:, 3].argmax(), :2], axis=1)
    return int(np.where(rows[:, 2], np.inf, distances).argmin())


def basic_strategy(observation: tuple[int, int, int], env: Any = None) -> int:
    total, dealer, has_ace = observation
    if has_ace:
        return int(total < (18 if 2 <= dealer <= 8 else 19))
    return int(total < (12 if 4 <= dealer <= 6 else 13 if dealer in (2, 3) else 17))


def fill_to_the_mark(observation: np.ndarray, env: Any = None) -> int:
    return int(np.clip(2 - observation[0], 0, 20))


def base_stock(observation: np.ndarray, env: Any = None) -> np.ndarray:
    """The exact optimum of Backorders."""
    return np.array([np.clip(39 - observation.sum(), 0, 40)], np.int64)


def pump_when_cheap(observation: dict[str, Any], env: Any = None) -> np.ndarray:
    """Keep a reserve, and pump more the cheaper this hour is than the next ones."""
    level, prices = observation["level"][0], observation["prices"]
    wanted = min(10 + 45 * (1 - prices[0] / prices.mean()), 105 - level)
    return np.array([np.clip(max(25 - level, wanted), 0, 30)], np.float32)


def rule_return(env_id: str, rule: Rule, episodes: int) -> float:
    """Return a rule's mean return over the episodes with seeds from 0."""
    env, total = gym.make(env_id, disable_env_checker=True), 0.0
    for seed in range(episodes):
        observation, ended = env.reset(seed=seed)[0], False
        while not ended:
            observation, reward, *flags, _ = env.step(rule(observation, env.unwrapped))
            total, ended = total + float(reward), any(flags)
    return total / episodes


gym.register("FreshKnapsack-v0", f"{__name__}:FreshKnapsack")
gym.register("Tour-v0", f"{__name__}:Tour")
gym.register("Tank-v0", f"{__name__}:Tank", max_episode_steps=300)
gym.register("Backorders-v0", f"{__name__}:Backorders", max_episode_steps=400)
gym.register("WaterTower-v0", f"{__name__}:WaterTower")
