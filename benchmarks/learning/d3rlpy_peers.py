"""d3rlpy's discrete CQL, BCQ and fitted Q-evaluation at their defaults, on our recorded logs."""

import io
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch

import softq_torch

UPDATES = 10_000  # an epoch, by its default


def _dataset(log: Path) -> tuple[Any, np.ndarray]:
    """Return the log, and its episodes' first observations."""
    import d3rlpy

    arrays = np.load(log)
    lengths, seen = arrays["episode_lengths"], arrays["observations"].astype(np.float32)
    seen, finals = seen.reshape(len(seen), -1), np.cumsum(lengths + 1) - 1
    terminated = arrays["terminated"].astype(bool)
    is_last = np.isin(np.arange(lengths.sum()), lengths.cumsum() - 1)
    steps = np.delete(seen, finals, 0), arrays["actions"], arrays["rewards"]
    data = d3rlpy.dataset.MDPDataset(*steps, terminated, is_last & ~terminated)
    return data, seen[finals - lengths]


def _fit(algorithm: Any, data: Any) -> None:
    from d3rlpy.logging import NoopAdapterFactory

    algorithm.fit(data, UPDATES, UPDATES, logger_adapter=NoopAdapterFactory(), show_progress=False)


def learned_return(
    name: str, log: Path, make_env: Callable[[], gym.Env], episodes: int, seed: int
) -> tuple[float, float]:
    """Return the score of ``CQL`` or ``BCQ``, and the CPU seconds that it took to learn."""
    import d3rlpy

    d3rlpy.seed(seed)
    start, scaler = time.process_time(), d3rlpy.preprocessing.StandardObservationScaler()
    with redirect_stdout(io.StringIO()):
        algorithm = getattr(d3rlpy.algos, f"Discrete{name}Config")(
            observation_scaler=scaler
        ).create()
        _fit(algorithm, _dataset(log)[0])
    seconds, env, total = time.process_time() - start, make_env(), 0.0
    for episode in range(episodes):
        seen, ended = env.reset(seed=episode)[0], False
        while not ended:
            seen, reward, *flags, _ = env.step(algorithm.predict(np.array([seen], "float32"))[0])
            total, ended = total + float(reward), any(flags)
    return total / episodes, seconds


def fitted_value(run: str | Path, log: Path, seed: int) -> float:
    """Return its estimate of our policy's return. It gives no interval."""
    import d3rlpy

    d3rlpy.seed(seed)
    policy, scaler = softq_torch.load(run), d3rlpy.preprocessing.StandardObservationScaler()
    with redirect_stdout(io.StringIO()):
        data, firsts = _dataset(log)
        judged = d3rlpy.algos.DQNConfig().create()
        judged.build_with_dataset(data)
        config = d3rlpy.ope.FQEConfig(gamma=1.0, observation_scaler=scaler)
        fit = d3rlpy.ope.DiscreteFQE(judged, config)
        judged.impl.predict_best_action = lambda scaled: torch.as_tensor(
            policy.act_batch(scaler.reverse_transform(scaled).numpy())
        )
        _fit(fit, data)
    return float(fit.predict_value(firsts, np.asarray(policy.act_batch(firsts))).mean())
