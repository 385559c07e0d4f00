"""The benchmark's tasks, and what it means to solve one."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple, SupportsFloat

import gymnasium as gym

EVAL_EVERY_STEPS = 5_000
EVAL_EPISODES = 20
STRETCH_STEPS = 100_000
THRESHOLDS = {
    "CartPole-v1": 475.0,
    "Acrobot-v1": -100.0,
    "MountainCar-v0": -110.0,
    "LunarLander-v3": 200.0,
}
PRESETS = dict(zip(THRESHOLDS, ["cartpole", "acrobot", "mountaincar", "lunarlander"], strict=True))
REWARD_SCALES = 0.01, 100
ABLATION_STEPS = {"CartPole-v1": 4e4, "Acrobot-v1": 3e4, "MountainCar-v0": 7e4}
ABLATIONS = (
    "target=soft_q_lambda",
    "target=one_step",
    "target=lambda_return",
    "target=retrace",
    "tau=0",
    "learner.target_network=hard",
    "behavior=boltzmann",
    "learner.optimizer=adam",
)
MINATAR_TARGET_STEPS = 200_000
# DQN's mean score after 10M steps, from the logs of Daley et al. 2025 (brett-daley/reg-duel-q).
MINATAR_DQN_10M = {
    "MinAtar/Asterix-v1": 37.0,
    "MinAtar/Breakout-v1": 44.1,
    "MinAtar/Freeway-v1": 60.5,
    "MinAtar/Seaquest-v1": 72.7,
    "MinAtar/SpaceInvaders-v1": 147.8,
}

Evaluation = Mapping[str, float]


class Task(NamedTuple):
    env_id: str
    steps: int
    target: float
    episodes: int = 100  # of the last policy
    seeds: int = 5
    overrides: tuple[str, ...] = ()


_HARD = "benchmarks.learning.hard_envs:"
# Budgets at which the preset is still learning.
TRACES = {
    "MountainCar": Task("MountainCar-v0", 50_000, -110, 20, 2),
    "UmbrellaChain": Task(f"{_HARD}Umbrella20-v0", 30_000, 0.95, 300, 2),
    "DoorKey-8x8": Task("MiniGrid-DoorKey-8x8-v0", 70_000, 0.9, 20, 2),
    "Swing-up": Task(f"{_HARD}Swingup-v0", 200_000, 100, 5, 2),
}
TRACE_TARGETS = "soft_q_lambda", "retrace"
MOBILE = Task("mobile_env:mobile-small-central-v0", 40_000, 0, 100, 3)
POSITION_ONLY = Task("popgym:popgym-PositionOnlyCartPoleEasy-v0", 100_000, 0.95)


class ScaledRewards(gym.RewardWrapper):
    def __init__(self, env: gym.Env, scale: float) -> None:
        super().__init__(env)
        self._scale = scale

    def reward(self, reward: SupportsFloat) -> float:
        return self._scale * float(reward)


class HeavierLink(gym.Wrapper):
    """Acrobot with an outer link of twice the mass."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.set_wrapper_attr("LINK_MASS_2", 2.0)


def solving_evaluation(env_id: str, evals: Sequence[Evaluation]) -> Evaluation | None:
    """Return the first of two evaluations in a row at the task's threshold, if there is one."""
    others = {POSITION_ONLY.env_id: POSITION_ONLY.target, "Hopper-v5": 2000}
    threshold = (THRESHOLDS | others)[env_id]
    for first, second in pairwise(evals):
        if min(first["mean"], second["mean"]) >= threshold:
            return first
    return None
