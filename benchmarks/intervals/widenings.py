"""What each part of an off-policy interval adds, on logs like a ward's: short, and won or lost.

python -m benchmarks.intervals.widenings [REPEATS]
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from softq_torch.datasets.table import LogFormat
from softq_torch.ope.estimators import Fit, spanning
from softq_torch.ope.trajectories import trajectories_of
from softq_torch.policies.estimating import open_log

_STATES, _ACTIONS, _LONGEST, _EPISODES = 300, 8, 20, 1000


class Ward:
    """A step ends the stay one time in five. A better treatment leads to healthier states."""

    def __init__(self, rng: np.random.Generator) -> None:
        health, self._rng = rng.normal(size=_STATES), rng
        effects = rng.normal(size=(_STATES, _ACTIONS))
        wanted = 0.7 * health[:, None, None] + 0.4 * effects[..., None]
        moves = np.exp(-4 * (health - wanted) ** 2)
        self.moves = moves / moves.sum(-1, keepdims=True)
        self.survival = 1 / (1 + np.exp(-health[:, None] - 0.5 * effects))
        habits = np.exp(effects + rng.normal(size=effects.shape))
        self.logger = habits / habits.sum(1, keepdims=True)
        self.policy = (effects + 0.5 * rng.normal(size=effects.shape)).argmax(1)

    def truth(self) -> float:
        values, pairs = np.zeros(_STATES), (np.arange(_STATES), self.policy)
        for _ in range(_LONGEST):
            values = 0.2 * self.survival[pairs] + 0.8 * self.moves[pairs] @ values
        return float(values.mean())

    def log(self) -> pd.DataFrame:
        rng, rows = self._rng, []
        for _ in range(_EPISODES):
            state = int(rng.integers(_STATES))
            for time in range(1, _LONGEST + 1):
                action, ends = rng.choice(_ACTIONS, p=self.logger[state]), rng.random() < 0.2
                lives = ends and rng.random() < self.survival[state, action]
                rows.append((state, action, float(lives), ends or time == _LONGEST))
                if ends:
                    break
                state = rng.choice(_STATES, p=self.moves[state, action])
        return pd.DataFrame(rows, columns=["obs", "action", "reward", "done"])


def intervals(seed: int) -> tuple[float, dict[str, tuple[float, float]]]:
    ward = Ward(np.random.default_rng(seed))
    with TemporaryDirectory() as folder:
        ward.log().to_csv(path := Path(folder, "log.csv"), index=False)
        log = open_log(path, LogFormat(), None)
    chosen = ward.policy[log.data.observations["obs"]]
    fit = Fit(trajectories_of(log.data, *log.specs, chosen), np.ones(_EPISODES, bool), 0)
    estimates, visits = fit.estimates(None)
    blind = (np.average(fit.is_rare, weights=visits) + 1 / _EPISODES) * fit.reach
    means, errors = np.array([(own.mean, own.error) for own in estimates]).T
    low, high = spanning(estimates, fit.quantile)[1:]
    gap, margins = np.ptp(means) / 2, fit.quantile * errors
    return ward.truth(), {
        "the whole": (low - blind, high + blind),
        "without the unseen share": (low, high),
        "without half of the two estimates' difference": (low + gap - blind, high - gap + blind),
        "the stitched estimate's own": (means[0] - margins[0], means[0] + margins[0]),
        "the fit's own": spanning([fit.by_itself()], fit.quantile)[1:],
    }


if __name__ == "__main__":
    trials = [intervals(seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 40)]
    for name in trials[0][1]:
        truth, low, high = np.array([(truth, *own[name]) for truth, own in trials]).T
        held, error = np.sum((low <= truth) & (truth <= high)), np.abs((low + high) / 2 - truth)
        width, miss = np.median(high - low), np.median(error)
        print(f"| {name} | {held} of {len(trials)} | {width:.3f} | {miss:.3f} |")
