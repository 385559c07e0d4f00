"""Holding costs to their limits, by a Lagrange multiplier for each."""

import numpy as np
import torch

from softq_torch.core.hooks import LearnerHook
from softq_torch.core.value import Agent
from softq_torch.envs.collect.collector import Transition
from softq_torch.learners.base import Gauge, Reading
from softq_torch.replay.buffer import SequenceBuffer
from softq_torch.spaces.observations import COSTS

_EARNED = "earned"  # each step's own reward
# In units of the rewards' spread over the cost's. At the lowest a multiplier counts as 0.
_LOWEST, _FIRST, _HIGHEST = np.log([1e-3, 0.3, 1e3])
_GROWTH, _SHRINKAGE, _LEAST_GAIN = 1.3, 0.6, 0.02
_ERRORS, _NEAR = 5, 0.1  # a miss of so many errors, or of this share of a limit, is a full one
_KEPT_ERRORS = 7
_ABSORPTION = 0.2  # at each look, of what the agent's network has yet to learn
_NEAREST = 5  # looks, which count in the last fit even if they missed in full
_ALIKE = 0.02  # of a limit


class Multipliers(LearnerHook):
    """At each look it measures the costs of the policy that will be shipped, and moves the prices.

    The steps are in a multiplier's logarithm, and the misses in standard errors, so the units do
    not matter. A step grows while the misses have one sign, and shrinks when they change it
    (Kesten 1958). After the last update, more looks fit the multipliers to the finished networks.
    """

    STORED = "_gauge _looks _units _logs _gains _misses _errors"

    def __init__(self, policy: Agent, gauge: Gauge) -> None:
        assert policy.costs is not None
        self._policy, self._costs, self._gauge = policy, policy.costs, gauge
        self._limits = np.array(list(policy.limits.values()), float)
        count = len(self._limits)
        self.notes = {COSTS: ((count,), "float32"), _EARNED: ((), "float32")}
        self._looks = 0
        self._units = np.zeros(count)  # 0 until there has been such a cost
        self._logs, self._gains = np.full(count, _FIRST), np.full(count, 0.7)
        self._misses, self._errors = np.zeros(count), np.full((_KEPT_ERRORS, count), np.nan)
        self._prices = np.array(self._costs.multipliers.tolist())

    def begin(self, buffer: SequenceBuffer) -> None:
        buffer.flat(_EARNED)[:] = buffer.flat("rewards")
        self._reprice(buffer)

    def observe(self, buffer: SequenceBuffer, step: Transition) -> None:
        places = (buffer.head - 1) % buffer.rows * buffer.num_envs + np.arange(buffer.num_envs)
        buffer.flat(_EARNED)[places] = step.rewards
        buffer.flat("rewards")[places] -= step.next_observations[COSTS] @ self._prices * step.valid

    def conclude(self, buffer: SequenceBuffer, progress: float, pace: float) -> bool:
        due = int(progress * self._gauge.looks)
        if due <= self._looks and progress < 1:
            self._looks = due  # which is fewer if a resumed run was made longer
            return False
        self._looks = due
        self._find_units(buffer)
        self._costs.needs_draws.fill_(True)
        if progress < 1:
            self._move(self._gauge(self._policy, due), self._limits, max(pace, 0.3), _LEAST_GAIN)
            self._costs.unlearned.mul_(1 - _ABSORPTION * pace)
        else:
            self._calibrate()
        self._gauge.require_costs(self._units > 0, progress >= 1)
        self._reprice(buffer)
        return True

    def metrics(self) -> dict[str, float]:
        pairs = zip(self._policy.limits, self._prices.tolist(), strict=True)
        return {f"limits/{name}_multiplier": price for name, price in pairs}

    def resume(self, buffer: SequenceBuffer) -> None:
        self._prices = np.array(self._costs.multipliers.tolist())
        self._reprice(buffer)

    def _calibrate(self) -> None:
        gauge, sizes, visited = self._gauge, np.abs(self._limits), []
        for look in range(gauge.final_looks):
            reading = gauge(self._policy, gauge.looks + look, is_final=True)
            # Where even all of these looks measure a cost only roughly, err on the safe side.
            doubt = 1.5 * self._typical_error(reading) / gauge.final_looks**0.5
            aim = self._limits - (doubt - _ALIKE * sizes).clip(0, sizes / 2)
            before = self._logs
            self._move(reading, aim, 3 / (4 + look), 0.0)
            visited.append((before, self._misses))
        logs, misses = np.stack(visited[len(visited) // 4 :], 1)
        self._set(_balanced(logs, misses, self._logs))
        self._costs.needs_draws.fill_(not self._greedy_will_do(gauge.looks + gauge.final_looks))

    def _greedy_will_do(self, look: int) -> bool:
        """It earns the most at these prices, so it is no worse if it has the same costs."""
        drawn = self._gauge(self._policy, look, is_final=True).costs
        self._costs.needs_draws.fill_(False)
        greedy = self._gauge(self._policy, look, is_final=True).costs
        are_alike = np.abs(greedy - drawn) <= _ALIKE * np.maximum(np.abs(self._limits), drawn)
        is_free = np.isin(self._logs, [_LOWEST, _HIGHEST]) | (self._units == 0)
        return bool((are_alike | (is_free & (greedy <= np.maximum(self._limits, drawn)))).all())

    def _typical_error(self, reading: Reading) -> np.ndarray:
        """A reading's own error is small where it has missed a rare cost."""
        return np.nanmedian([reading.errors, *self._errors], 0)

    def _move(self, reading: Reading, aim: np.ndarray, most: float, least: float) -> None:
        full = np.maximum(_ERRORS * self._typical_error(reading), _NEAR * np.abs(self._limits))
        self._errors = np.array([reading.errors, *self._errors[:-1]])
        misses = (reading.costs - aim) / full.clip(1e-30)
        agreement = misses * self._misses
        changes = np.select([agreement > 0, agreement < 0], [_GROWTH, _SHRINKAGE], 1)
        self._gains, self._misses = (self._gains * changes).clip(least, most), misses
        self._set(self._logs + self._gains * misses.clip(-1, 1) * (self._units > 0))

    def _set(self, logs: np.ndarray) -> None:
        self._logs = logs.clip(_LOWEST, _HIGHEST)
        prices = self._units * np.exp(self._logs) * (self._logs > _LOWEST)
        self._costs.unlearned.add_(torch.tensor(prices - self._prices).to(self._costs.unlearned))
        self._costs.multipliers.copy_(torch.tensor(prices))
        self._prices = prices

    def _find_units(self, buffer: SequenceBuffer) -> None:
        if self._units.all() or not (valid := buffer.flat("valid")).any():
            return
        earned, costs = _spread(buffer.flat(_EARNED)[valid]), _spread(_step_costs(buffer)[valid])
        is_new = (self._units == 0) & (costs > 0)
        self._units[is_new] = (earned or 1.0) / costs[is_new]
        is_inherited = is_new & (self._prices > 0)
        self._logs[is_inherited] = np.log(self._prices[is_inherited] / self._units[is_inherited])

    def _reprice(self, buffer: SequenceBuffer) -> None:
        """No stored reward keeps an old multiplier."""
        fines = _step_costs(buffer) @ self._prices * buffer.flat("valid")
        buffer.flat("rewards")[:] = buffer.flat(_EARNED) - fines


def _balanced(logs: np.ndarray, misses: np.ndarray, latest: np.ndarray) -> np.ndarray:
    """Return where a line through the looks' misses crosses 0, since the last step is one draw.

    Where the looks do not lie on both sides of the limit, the ``latest`` stands.
    """
    found = latest.copy()
    for place, (x, y) in enumerate(zip(logs.T, misses.T, strict=True)):
        is_near = (np.abs(y) < 1) | (np.abs(x - latest[place]).argsort().argsort() < _NEAREST)
        x, y = x[is_near], y[is_near]
        if y.min() < 0 < y.max() and np.ptp(x):
            slope = np.polyfit(x - x.mean(), y, 1)[0]
            crossing = x.mean() - y.mean() / slope if slope < 0 else found[place]
            found[place] = np.clip(crossing, x.min(), x.max())
    return found


def _step_costs(buffer: SequenceBuffer) -> np.ndarray:
    """They are stored with the observation that the step led to."""
    return np.roll(buffer.flat(COSTS), -buffer.num_envs, 0)


def _spread(values: np.ndarray) -> np.ndarray:
    return np.where(np.ptp(values, 0), values.std(0, float), np.abs(values[0]))
