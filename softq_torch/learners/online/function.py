"""What an online rule asks of the function that it trains.

One step's maths is a few dozen numbers, and plain floats do it many times quicker than tensors.
"""

from collections.abc import Sequence
from itertools import compress
from math import exp, log
from operator import mul
from typing import Any

import numpy as np

from softq_torch.core.value import Agent
from softq_torch.errors import DivergedError
from softq_torch.spaces.observations import Observations
from softq_torch.support.stateful import Stateful

# Each function has its own form of these. A checkpoint must be able to hold them.
State = Any
Trace = Any


class Estimate:
    """The soft quantities of one state. ``source`` is what its function differentiates."""

    __slots__ = "_total", "_weights", "prior", "q", "source", "tau", "value"

    def __init__(self, q: list[float], prior: list[float], tau: float, source: Any = None) -> None:
        best = max(compress(q, prior))
        pairs = zip(q, prior)  # noqa: B905  (the keyword costs a tenth of this method)
        if tau:
            weights = [p and p * exp((x - best) / tau) for x, p in pairs]
        else:
            weights = [p * (x == best) for x, p in pairs]
        total = sum(weights)
        if not total > 0:
            raise DivergedError
        self.value = best + tau * log(total)
        self.q, self.prior, self.tau, self.source = q, prior, tau, source
        self._weights, self._total = weights, total

    def policy(self, action: int) -> float:
        """π(a|s)."""
        return self._weights[action] / self._total

    def expected_q(self) -> float:
        """Eπ[Q(s, ·)] = V(s) + τ·KL(s)."""
        return sum(map(mul, self._weights, self.q)) / self._total


class QFunction(Stateful):
    """An agent's Q, and the way its weights take a step."""

    policy: Agent  # up to date after publish

    def encode(self, observations: Observations) -> list[State]:
        """Return each env's state."""
        raise NotImplementedError

    def logits(self, observations: Observations) -> np.ndarray:
        """Return the Boltzmann policy's logits at the observations that were last encoded."""
        raise NotImplementedError

    def evaluate(self, states: Sequence[State]) -> list[Estimate]:
        raise NotImplementedError

    def new_trace(self) -> Trace:
        raise NotImplementedError

    def learn(self, at: Estimate, action: int, error: float) -> None:
        """w ← w + α·error·∇Q(s, a)."""
        self.learn_traced(at, action, error, self.new_trace(), 0.0, error)

    def learn_traced(
        self, at: Estimate, action: int, error: float, trace: Trace, decay: float, carried: float
    ) -> None:
        """e ← decay·e;  w ← w + α·(carried·e + error·∇Q(s, a));  e ← e + ∇Q(s, a)."""
        raise NotImplementedError

    def publish(self) -> None:
        """Bring ``policy`` up to date."""

    def rescale(self, return_scale: float) -> None:
        """Take note of the size of returns, and of the agent's τ, which may have changed."""
        raise NotImplementedError

    def metrics(self) -> dict[str, float]:
        raise NotImplementedError
