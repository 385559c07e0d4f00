"""Train on one of the gate's tasks, and print the last policy's score.

    python -m benchmarks.gate.once CartPole 1 [KEY=VALUE ...]

It uses only released names, and plays its own episodes, which are the same for every seed and
every commit. So a fault in the product's evaluation cannot hide one in its learning.
"""

import logging
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

import softq_torch
from benchmarks.gate.tasks import TASKS, Task
from softq_torch import Policy

_FIRST_EPISODE, _LONGEST_EPISODE = 10**6, 5000
_LOGGED_EPISODES, _LOGGED_STEPS, _LOGGER_EPSILON = 100, 100, 0.3
# With no evaluation at all, a run could not race its horizons.
_LEAN = "eval.episodes=1 eval.every_steps=0 checkpoint.every_steps=0 checkpoint.replay=false"


def score(task: Task, seed: int, overrides: list[str], folder: Path) -> float:
    own = f"{task.overrides} {_LEAN} total_steps={task.steps} seed={seed}"
    overrides = [*own.split(), *overrides]
    if task.logger:
        overrides += ["learner=offline", f"dataset={_write_log(task, folder / 'log.csv')}"]
    policy, result = softq_torch.fit(
        task.env_id, [*overrides, f"hydra.run.dir={folder / 'run'}"], quiet=True
    )
    if result["status"] == "interrupted":
        raise SystemExit("The run was interrupted.")
    return (_against_chance if task.kind == "game" else _mean_return)(policy, task)


def _mean_return(policy: Policy, task: Task) -> float:
    envs = [gym.make(task.env_id, disable_env_checker=True) for _ in range(task.episodes)]
    seen = [env.reset(seed=_FIRST_EPISODE + number) for number, env in enumerate(envs)]
    playing, total, rng = set(range(len(envs))), 0.0, np.random.default_rng(0)
    for _ in range(_LONGEST_EPISODE):
        observations = [observation for observation, _ in seen]
        masks = [info["action_mask"] for _, info in seen] if "action_mask" in seen[0][1] else None
        actions = policy.act_batch(observations, mask=masks)
        for number in sorted(playing):
            action = actions[number]
            if not task.greedy:  # a policy's own draws have no seed
                chances = policy.probabilities(observations[number])
                action = rng.choice(len(chances), p=chances)
            observation, reward, terminated, truncated, info = envs[number].step(action)
            total += float(reward)
            if terminated or truncated:
                playing.remove(number)
            else:
                seen[number] = observation, info
        if not playing:
            break
    return total / len(envs)


def _against_chance(policy: Policy, task: Task) -> float:
    import pettingzoo

    game, rng, total = pettingzoo.make("aec", task.env_id), np.random.default_rng(0), 0.0
    for episode in range(task.episodes):
        game.reset(seed=_FIRST_EPISODE + episode)
        ours = game.agents[episode % len(game.agents)]
        for agent in game.agent_iter():
            observation, reward, terminated, truncated, _ = game.last()
            total += reward * (agent == ours)
            if terminated or truncated:
                game.step(None)
            elif agent == ours:
                game.step(policy.act(observation, agent=agent))
            else:
                game.step(rng.choice(np.flatnonzero(observation["action_mask"])))
    return total / task.episodes


def _write_log(task: Task, path: Path) -> Path:
    assert task.logger is not None
    env, rng = gym.make(task.env_id), np.random.default_rng(0)
    env.action_space.seed(0)
    rows: list[dict[str, Any]] = []
    for episode in range(_LOGGED_EPISODES):
        observation = env.reset(seed=episode)[0]
        for left in reversed(range(_LOGGED_STEPS)):
            explores = rng.random() < _LOGGER_EPSILON
            action = env.action_space.sample() if explores else task.logger(observation, env)
            rows.append({f"obs_{place}": x for place, x in enumerate(observation)})
            observation, reward, *_ = env.step(action)
            rows[-1] |= {"action": action, "reward": reward, "truncated": not left}
    pd.DataFrame(rows).to_csv(path, index=False)
    return path


if __name__ == "__main__":
    logging.getLogger("softq_torch").setLevel(logging.ERROR)
    with TemporaryDirectory() as scratch:
        print(score(TASKS[sys.argv[1]], int(sys.argv[2]), sys.argv[3:], Path(scratch)))
