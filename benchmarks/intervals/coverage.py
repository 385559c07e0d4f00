"""Count how often an interval holds a difference that is known.

python -m benchmarks.intervals.coverage [PATTERN]
"""

import json
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import gymnasium as gym
import numpy as np

import softq_torch
from softq_torch.evaluation.comparison import MOST_STEPS, compare_pairs
from softq_torch.evaluation.rollouts import Episode
from softq_torch.launch.contenders import playing_side
from softq_torch.launch.given_envs import open_given_env
from softq_torch.launch.players import contender

RESULTS = Path(__file__).with_name("coverage.json")
Trial = Callable[[int], tuple[float, float, float]]  # from a seed to the two ends and the truth

# Each draws an episode's difference, and has the mean 0.
TAILS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "normal": lambda rng, n: rng.normal(size=n),
    "log-normal, σ = 1.5": lambda rng, n: rng.lognormal(0, 1.5, n) - np.exp(1.125),
    "Pareto, α = 2.2": lambda rng, n: rng.pareto(2.2, n) - 1 / 1.2,
    "a disaster in 1 of 20": lambda rng, n: rng.normal(size=n) + 1 - 20 * (rng.random(n) < 0.05),
}


def drawn(tail: str, episodes: int | None, seed: int) -> tuple[float, float, float]:
    rng = np.random.default_rng(seed)

    def pairs(first: int, count: int) -> tuple[list[Episode], list[Episode]]:
        return [Episode(x, 1) for x in TAILS[tail](rng, count).tolist()], [Episode(0, 1)] * count

    found = compare_pairs(pairs, episodes, None, MOST_STEPS)
    assert found is not None
    return found["low"], found["high"], 0.0


class Stock(gym.Env):
    """A level that decays and is disturbed. Topping it up costs 0.2, and a level pays itself."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,))
    action_space = gym.spaces.Discrete(2)

    def __init__(self, length: int = 5, heeds_seed: bool = True, keeps: float = 0.5) -> None:
        self._length, self._keeps = length, keeps
        self._own = None if heeds_seed else np.random.default_rng()

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._rng, self._time = self._own or self.np_random, 0
        self._level = self._rng.normal()
        return np.array([self._level], np.float32), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self._level = self._keeps * self._level + 0.5 * action + self._rng.normal()
        self._time += 1
        seen = np.array([self._level], np.float32)
        return seen, self._level - 0.2 * action, self._time == self._length, False, {}


def below(limit: float) -> Callable[[Any], int]:
    return lambda obs: int(obs[0] < limit)


def true_return(rule: Callable[[np.ndarray], np.ndarray], length: int) -> float:
    """By a million episodes, on the same draws for every rule."""
    rng, total = np.random.default_rng(0), 0.0
    level = rng.normal(size=1_000_000)
    for _ in range(length):
        action = rule(level)
        level = 0.5 * level + 0.5 * action + rng.normal(size=len(level))
        total += (level - 0.2 * action).mean()
    return total


def true_gain(length: int) -> float:
    return true_return(lambda x: x < 0.5, length) - true_return(lambda x: x < 0, length)


GAINS = {length: true_gain(length) for length in (1, 5, 20)}


def played(heeds_seed: bool, seed: int) -> tuple[float, float, float]:
    env = partial(Stock, heeds_seed=heeds_seed)
    found = softq_torch.compare(below(0.5), below(0), env, episodes=30, seed=seed)
    return found["low"], found["high"], GAINS[5]


def endless(keeps: float, seed: int) -> tuple[float, float, float]:
    with ExitStack() as resources:
        config, recipe, _ = open_given_env(partial(Stock, -1, keeps=keeps), {}, "", resources)
        evaluator, rule = playing_side(contender(below(-np.inf), ""), "", config, recipe, resources)
        score = evaluator(rule, seed, episodes=1)
    assert score is not None
    return score["reward_per_step_low"], score["reward_per_step_high"], 0.0


def write_log(path: Path, episodes: int, length: int, has_chances: bool, seed: int) -> Path:
    """The logger is the baseline, and takes the other action a fifth of the time."""
    rng, env, rows = np.random.default_rng(seed), Stock(length), []
    for _ in range(episodes):
        obs, is_over = env.reset(seed=int(rng.integers(2**31)))[0], False
        while not is_over:
            strays = rng.random() < 0.2
            action = below(0)(obs) ^ strays
            following, reward, is_over, _, _ = env.step(action)
            rows.append(
                [obs[0], action, reward, is_over, 0.2 if strays else 0.8][: 4 + has_chances]
            )
            obs = following
    header = "obs_0,action,reward,done" + ",behavior_prob" * has_chances
    np.savetxt(path, rows, "%.7g", ",", header=header, comments="")
    return path


def logged(episodes: int, length: int, has_chances: bool, seed: int) -> tuple[float, float, float]:
    with TemporaryDirectory() as folder:
        log = write_log(Path(folder, "log.csv"), episodes, length, has_chances, seed)
        found = softq_torch.compare(below(0.5), below(0), dataset=log)
    return found["low"], found["high"], GAINS[length]


def cross_fitted(seed: int) -> tuple[float, float, float]:
    with TemporaryDirectory() as folder:
        log = write_log(Path(folder, "log.csv"), 600, 1, True, seed)
        settings = {"learner": "offline", "dataset": log, "total_steps": 20_000, "seed": seed}
        settings |= {"eval.held_out": 0, "hydra.run.dir": Path(folder, "run")}
        policy, _ = softq_torch.fit(None, settings, quiet=True)
        found = softq_torch.compare(policy, below(0), dataset=log)
    levels = np.linspace(-5, 5, 401)
    actions = policy.act_batch(levels[:, None])
    truth = true_return(lambda x: actions[np.searchsorted(levels, x).clip(0, 400)], 1)
    return found["low"], found["high"], truth - true_return(lambda x: x < 0, 1)


CASES: dict[str, tuple[Trial, int]] = {
    **{
        f"{tail}, {f'{count} episodes' if count else 'until it is known'}": (
            partial(drawn, tail, count),
            1000,
        )
        for tail in TAILS
        for count in (30, 200, None)
    },
    "an env that heeds its seed, 30 episodes": (partial(played, True), 400),
    "an env that ignores its seed, 30 episodes": (partial(played, False), 400),
    "a task with no end that forgets in 100 steps": (partial(endless, 0.99), 200),
    "a log of 600 single decisions, with chances": (partial(logged, 600, 1, True), 200),
    "a log of 120 episodes of 5 steps, with no chances": (partial(logged, 120, 5, False), 200),
    "a log of 30 episodes of 20 steps, with no chances": (partial(logged, 30, 20, False), 200),
    "a policy that learned from its log of 600 decisions": (cross_fitted, 40),
}


def main() -> None:
    for name, (trial, repeats) in CASES.items():
        if re.search("".join(sys.argv[1:]), name):
            low, high, truth = np.array([trial(seed) for seed in range(repeats)]).T
            held, width = np.mean((low <= truth) & (truth <= high)), np.median(high - low)
            results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
            results[name] = {"repeats": repeats, "held": held, "median_width": round(width, 3)}
            RESULTS.write_text(json.dumps(results, indent=1) + "\n")
            print(f"{name}: {held:.1%} of {repeats}, {width:.3g} wide", flush=True)


if __name__ == "__main__":
    main()
