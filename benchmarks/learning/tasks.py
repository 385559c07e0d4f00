"""The benchmark's tasks, and what it means to solve one."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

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
PENDULUM = "Pendulum-v1"
TIMED = "CartPole-v1", "Acrobot-v1", "MountainCar-v0"  # which rejax has in JAX
# DQN's mean score after 10M steps, from the logs of Daley et al. 2025 (brett-daley/reg-duel-q).
MINATAR_DQN_10M = {
    "MinAtar/Asterix-v1": 37.0,
    "MinAtar/Breakout-v1": 44.1,
    "MinAtar/Freeway-v1": 60.5,
    "MinAtar/Seaquest-v1": 72.7,
    "MinAtar/SpaceInvaders-v1": 147.8,
}

Evaluation = Mapping[str, float]


def solving_evaluation(env_id: str, evals: Sequence[Evaluation]) -> Evaluation | None:
    """Return the first of two evaluations in a row at the task's threshold, if there is one."""
    threshold = (THRESHOLDS | {PENDULUM: -200})[env_id]
    for first, second in pairwise(evals):
        if min(first["mean"], second["mean"]) >= threshold:
            return first
    return None
