"""The policy's episodes, pieced together from logged steps (Fonteneau et al. 2010).

An episode follows the log for as long as the logged action is the policy's. Then it jumps to a
step of another episode that has a near state and the policy's action, and follows that one.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from softq_torch.ope.trajectories import Trajectories

MOST_CANDIDATES = 50_000  # of steps to jump to. Finding neighbours takes the square of this.
_NEIGHBOURS, _QUERIES_AT_ONCE = 16, 128
_NEARLY = 1.7  # squared distances within this factor of the least are as good
_JITTER = 0.01  # so that equal states do not all find the same few of their equals
_TIME_WEIGHTS, _PROBES = (0.03, 0.5, 4.0), 512
_STEPS, _FEWEST_WALKS, _WALKS_OF_A_START = 30_000, 8, 16  # of each pool


class Walks(NamedTuple):
    """All steps of all the stitched episodes, side by side."""

    pools: np.ndarray  # that each step's episode is made from
    times: np.ndarray
    reached: np.ndarray  # the row whose state the episode has come to
    taken: np.ndarray  # the row whose step it takes from there
    strays: np.ndarray  # that step's state or action is not exactly the one that was wanted
    per_pool: int  # the number of episodes


def stitched(log: Trajectories, pools: np.ndarray, rng: np.random.Generator) -> Walks:
    """Each pool marks the logged episodes that some walks use. The first has all of the others'."""
    episodes, agrees = log.episodes.numpy(), log.agrees.numpy()
    terminated, firsts = log.terminated.numpy(), np.flatnonzero(log.times.numpy() == 0)
    matches = _Matches(log, pools[0][episodes], rng)
    count = min(_STEPS * len(firsts) // len(agrees), _WALKS_OF_A_START * int(pools[0].sum()))
    count = max(count, _FEWEST_WALKS)
    reached = np.concatenate([np.resize(rng.permutation(firsts[own]), count) for own in pools])
    owners, steps = np.arange(len(pools)).repeat(count), []
    for time in range(log.horizon):
        taken, jumps = reached.copy(), ~agrees[reached]
        if jumps.any():
            rows, distances = matches.of(reached[jumps])
            is_in_pool = pools[owners[jumps, None], episodes[rows]]
            distances = np.where(is_in_pool | ~is_in_pool.any(1, keepdims=True), distances, np.inf)
            is_near = distances <= _NEARLY * distances.min(1, keepdims=True) + _JITTER
            picks = (is_near * (1 + rng.random(is_near.shape))).argmax(1)
            taken[jumps] = rows[np.arange(len(rows)), picks]
        steps.append(np.stack([owners, np.full_like(owners, time), reached, taken]))
        goes_on = ~terminated[taken]
        owners, reached = owners[goes_on], taken[goes_on] + 1
        if not len(owners):
            break
    owners, times, reached, taken = np.concatenate(steps, 1)
    states, logged, chosen = (_codes(own) for own in (log.states, log.logged, log.chosen))
    strays = (states[reached] != states[taken]) | (chosen[reached] != logged[taken])
    return Walks(owners, times, reached, taken, strays & (reached != taken), count)


def _codes(rows: Tensor) -> np.ndarray:
    """Return a number for each row, which only its equals share."""
    weights = np.random.default_rng(0).integers(2**62, size=rows.shape[1])
    return np.einsum("rf,f->r", rows.numpy().view(np.int32), weights)


class _Matches:
    """For a row's state and the policy's action there, the nearest steps of other episodes."""

    def __init__(self, log: Trajectories, usable: np.ndarray, rng: np.random.Generator) -> None:
        self._log, self._rng = log, rng
        rows = torch.from_numpy(rng.permutation(np.flatnonzero(usable & log.valid.numpy())))
        self._candidates, probes = rows[:MOST_CANDIDATES].sort().values, rows[:_PROBES]
        self._use(min(_TIME_WEIGHTS, key=lambda weight: self._misses(weight, probes)))
        shape = len(usable), min(_NEIGHBOURS, len(self._candidates))
        self._rows, self._distances = np.full(shape, -1), np.zeros(shape, np.float32)

    def of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return their rows and their squared distances, ``[N, neighbours]``."""
        if len(new := np.unique(rows[self._rows[rows, 0] < 0])):
            found = self._nearest(torch.from_numpy(new), self._log.chosen)
            self._rows[new], self._distances[new] = (x.numpy() for x in found)
        return self._rows[rows], self._distances[rows]

    def _use(self, time_weight: float) -> None:
        self._time_weight = time_weight
        self._keys = self._points(self._candidates, self._log.logged)
        self._sizes = self._keys.square().sum(1)

    def _misses(self, time_weight: float, probes: Tensor) -> float:
        """Time counts in a distance as far as it helps to predict a logged step's outcome."""
        self._use(time_weight)
        log, rows = self._log, self._nearest(probes, self._log.logged)[0][:, :4]
        outcomes = torch.stack([log.rewards, log.terminated.float()], 1)
        outcomes = outcomes / outcomes.std(0).clamp_min(1e-30)
        return (outcomes[rows].mean(1) - outcomes[probes]).square().sum().item()

    def _points(self, rows: Tensor, actions: Tensor) -> Tensor:
        log = self._log
        times = log.times[rows, None] * (4 * self._time_weight / log.longest)
        jitter = torch.from_numpy(self._rng.normal(0, _JITTER, (len(rows), 2))).float()
        return torch.cat([log.states[rows], actions[rows], times, jitter], 1)

    def _nearest(self, rows: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        episodes, found = self._log.episodes[self._candidates], []
        for block in rows.split(_QUERIES_AT_ONCE):
            points, own = self._points(block, actions), self._log.episodes[block]
            distances = torch.addmm(self._sizes, points, self._keys.T, alpha=-2)
            # The nearest step is often the one before, from which the walk would never get away.
            bounds = (torch.searchsorted(episodes, own + past).tolist() for past in (0, 1))
            for row, start, stop in zip(distances.numpy(), *bounds, strict=True):
                row[start:stop] = np.inf
            least, places = distances.topk(min(_NEIGHBOURS, len(episodes)), largest=False)
            least = (least + points.square().sum(1, keepdim=True)).clamp_min(0)
            found.append((self._candidates[places], least))
        return torch.cat([x for x, _ in found]), torch.cat([x for _, x in found])
