"""The gate's tasks. A change to one needs the release's scores again: see ``--record``."""

from typing import NamedTuple

from benchmarks.learning import applied_envs as applied


class Task(NamedTuple):
    kind: str
    env_id: str
    steps: int
    # The least deviation that is assumed between seeds. A few seeds can agree by luck, or at a
    # ceiling, and the smallest change would then look real.
    least_deviation: float
    overrides: str = ""
    episodes: int = 100
    greedy: bool = True
    logger: applied.Rule | None = None  # it learns from a log of this rule, with random actions
    is_quick: bool = False


_APPLIED, _POPGYM = "benchmarks.learning.applied_envs:", "popgym:popgym-"
_MEMORY, _MINATAR = "experiment=memory", "experiment=minatar"

# fmt: off
TASKS = {
    "CartPole": Task("classic", "CartPole-v1", 60_000, 10, episodes=30, is_quick=True),
    "MountainCar": Task("classic", "MountainCar-v0", 120_000, 2),
    "LunarLander": Task("classic", "LunarLander-v3", 150_000, 10, episodes=50),
    "Tank": Task("applied", f"{_APPLIED}Tank-v0", 100_000, 5, episodes=50, is_quick=True),
    "Backorders": Task("applied", f"{_APPLIED}Backorders-v0", 150_000, 40, episodes=50),
    "WaterTower": Task("applied", f"{_APPLIED}WaterTower-v0", 100_000, 1),
    "Pendulum": Task("continuous", "Pendulum-v1", 50_000, 3, is_quick=True),
    "Hopper": Task("continuous", "Hopper-v5", 60_000, 30, episodes=20),
    "Tour": Task("entities", f"{_APPLIED}Tour-v0", 25_000, 0.02, episodes=200),
    "KeyCorridor": Task("sparse", "minigrid:MiniGrid-KeyCorridorS3R1-v0", 40_000, 0.02,
                        episodes=50, greedy=False),
    "MountainCar, sparse": Task("sparse", "MountainCar-v0", 60_000, 2, "experiment=sparse",
                                is_quick=True),
    "RepeatPrevious": Task("memory", f"{_POPGYM}RepeatPreviousEasy-v0", 40_000, 0.02, _MEMORY,
                           is_quick=True),
    "Tic-tac-toe": Task("game", "classic/tictactoe-v3", 40_000, 0.01, episodes=1000, is_quick=True),
    "Tank, from a log": Task("log", f"{_APPLIED}Tank-v0", 300_000, 5, episodes=50,
                             logger=applied.fill_to_the_mark, is_quick=True),
    "Breakout": Task("MinAtar", "MinAtar/Breakout-v1", 80_000, 0.5, _MINATAR),
}
# fmt: on
