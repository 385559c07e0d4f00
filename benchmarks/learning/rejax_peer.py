"""One run of rejax's PQN, in the shape of our ``result.json``, with its compiling timed apart.

python -m benchmarks.learning.rejax_peer CartPole-v1 1

It needs: pip install rejax==0.1.3 gymnax==0.0.9
"""

import json
import sys
import time
from typing import Any

import jax
from rejax import PQN
from rejax.evaluate import evaluate

from benchmarks.learning.tasks import EVAL_EPISODES, EVAL_EVERY_STEPS, solving_evaluation

SETTINGS = {
    "total_timesteps": 524_288,
    "num_envs": 16,
    "num_steps": 128,
    "num_minibatches": 16,
    "num_epochs": 5,
    "learning_rate": 3e-4,
    "td_lambda": 0.9,
    "eps_start": 1.0,
    "eps_end": 0.05,
    "exploration_fraction": 0.5,
    "normalize_observations": True,
}


def run(env_id: str, seed: int) -> dict[str, Any]:
    pqn = PQN.create(env=env_id, **SETTINGS)
    state, limit = pqn.init_state(jax.random.PRNGKey(seed)), pqn.env_params.max_steps_in_episode

    @jax.jit
    def score(state: Any) -> Any:
        return evaluate(
            pqn.make_act(state), state.rng, pqn.env, pqn.env_params, EVAL_EPISODES, limit
        )[1].mean()

    iteration, start = jax.jit(pqn.train_iteration), time.process_time()
    jax.block_until_ready(iteration(iteration(state)))  # the second call sees other dtypes
    compiling, seconds = time.process_time() - start, 0.0
    evals: list[dict[str, float]] = []
    while state.global_step < pqn.total_timesteps and not solving_evaluation(env_id, evals):
        start = time.process_time()
        state = jax.block_until_ready(iteration(state))
        seconds += time.process_time() - start
        if (steps := int(state.global_step)) >= EVAL_EVERY_STEPS * (len(evals) + 1):
            evals.append({"step": steps, "train_seconds": seconds, "mean": float(score(state))})
    result = {"env_id": env_id, "seed": seed, "steps": steps, "train_seconds": seconds}
    return result | {"evals": evals, "more": {"compile_seconds": round(compiling, 1)}}


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1], int(sys.argv[2]))))
