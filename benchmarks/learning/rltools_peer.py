"""One run of RLtools' SAC with its defaults, in the shape of our ``result.json``.

python -m benchmarks.learning.rltools_peer Pendulum-v1 1

It needs: pip install 'rltools[mkl]==2.2.1'. Its compiling is left out of the time.
"""

import json
import sys
import time
from typing import Any

import gymnasium as gym
import numpy as np
from rltools import SAC

from benchmarks.learning.tasks import EVAL_EPISODES, solving_evaluation

_MOST_STEPS = 30_000
_EVAL_EVERY_STEPS = 1000  # it learns at every step, so the usual interval would hide its speed


def run(env_id: str, seed: int) -> dict[str, Any]:
    def make() -> gym.Env:
        env: gym.Env = gym.wrappers.RescaleAction(gym.make(env_id), np.float32(-1), np.float32(1))
        env.reset(seed=seed)
        return env

    state = SAC(make, enable_evaluation=False, STEP_LIMIT=_MOST_STEPS).State(seed)
    env, steps, seconds = make(), 0, 0.0
    evals: list[dict[str, float]] = []
    while steps < _MOST_STEPS and not solving_evaluation(env_id, evals):
        start = time.process_time()
        for _ in range(_EVAL_EVERY_STEPS):
            state.step()
        steps, seconds = steps + _EVAL_EVERY_STEPS, seconds + time.process_time() - start
        mean = np.mean([_play(state, env) for _ in range(EVAL_EPISODES)])
        evals.append({"step": steps, "train_seconds": seconds, "mean": float(mean)})
    return {
        "env_id": env_id,
        "seed": seed,
        "steps": steps,
        "train_seconds": seconds,
        "evals": evals,
    }


def _play(state: Any, env: gym.Env) -> float:
    seen, total, over = env.reset()[0], 0.0, False
    while not over:
        seen, reward, terminated, truncated, _ = env.step(np.float32(state.action(seen)))
        total, over = total + float(reward), terminated or truncated
    return total


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1], int(sys.argv[2]))))
