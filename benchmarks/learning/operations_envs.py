"""Three tasks from the operations literature, each with its rule. No setting is chosen on them.

python -m softq_torch.train env.id=benchmarks.learning.operations_envs:Perishables-v0
"""

from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.learning.applied_envs import Step

_ARRIVALS, _SERVICES = np.array([0.15, 0.1, 0.15]), np.array([0.9, 0.3, 0.6])
_WAITING_COSTS, _ROOM = np.array([1.0, 2.0, 3.0]), 30
_SEATS, _DAYS, _VISITORS, _MEAN_PRICE = 40, 30, 5, 100


class Perishables(gym.Env):
    """Stock keeps for three days, arrives overnight, and sells oldest first (Nahmias's problem).

    An item costs 3 to buy, 1 to keep for a night and 7 to throw away, and a lost sale costs 8.
    """

    observation_space = gym.spaces.Box(0, 20, (3,))  # by the days that are left, fewest first
    action_space = gym.spaces.Box(0, 20, (1,), np.int64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._stock = np.array([0, 0, 5], np.float32)
        return self._stock.copy(), {}

    def step(self, action: np.ndarray) -> Step:
        demand, order = round(self.np_random.gamma(4, 1.25)), int(action[0])
        left = np.diff((self._stock.cumsum() - demand).clip(0), prepend=0)
        lost = max(demand - self._stock.sum(), 0)
        self._stock = np.array([*left[1:], order], np.float32)
        cost = 3 * order + left[1:].sum() + 7 * left[0] + 8 * lost
        return self._stock.copy(), -float(cost), False, False, {}


class Queues(gym.Env):
    """One server chooses among three queues, whose jobs differ in length and in cost of waiting."""

    observation_space = gym.spaces.Box(0, _ROOM, (3,))
    action_space = gym.spaces.Discrete(3)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._jobs = np.zeros(3, np.float32)
        return self._jobs.copy(), {}

    def step(self, action: int) -> Step:
        *arrivals, service = self.np_random.random(4)
        self._jobs[action] -= self._jobs[action] > 0 and service < _SERVICES[action]
        self._jobs = np.minimum(self._jobs + (arrivals < _ARRIVALS), _ROOM)
        return self._jobs.copy(), -float(_WAITING_COSTS @ self._jobs), False, False, {}


class Seats(gym.Env):
    """Set each day's price for 40 seats that are worthless after 30 days (Gallego, van Ryzin).

    Five visitors come on an average day, and what each would pay is exponential with mean 100.
    """

    observation_space = gym.spaces.Box(0, _SEATS, (2,))  # the seats and the days that are left
    action_space = gym.spaces.Box(0, 500, (1,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._seats, self._days = _SEATS, _DAYS
        return np.array([_SEATS, _DAYS], np.float32), {}

    def step(self, action: np.ndarray) -> Step:
        offers = self.np_random.exponential(_MEAN_PRICE, self.np_random.poisson(_VISITORS))
        sold = min(int((offers >= action[0]).sum()), self._seats)
        self._seats, self._days = self._seats - sold, self._days - 1
        left = np.array([self._seats, self._days], np.float32)
        return left, sold * float(action[0]), not left.all(), False, {}


def top_up(observation: np.ndarray, env: Any = None) -> np.ndarray:
    """Order up to the level that is best on other seeds."""
    return np.array([max(12 - observation.sum(), 0)], np.int64)


def c_mu(observation: np.ndarray, env: Any = None) -> int:
    """The cμ rule, which is optimal while no queue is full."""
    return int(np.argmax((observation > 0) * _WAITING_COSTS * _SERVICES))


def run_out_price(observation: np.ndarray, env: Any = None) -> np.ndarray:
    """The one price at which the expected demand takes all the seats."""
    return np.array([_MEAN_PRICE * np.log(_VISITORS * _DAYS / _SEATS)], np.float32)


gym.register("Perishables-v0", f"{__name__}:Perishables", max_episode_steps=100)
gym.register("Queues-v0", f"{__name__}:Queues", max_episode_steps=300)
gym.register("Seats-v0", f"{__name__}:Seats")
