"""Tables and tile coding: a few active weights, and traces that hold only what was visited.

Dutch traces equal the online forward view. After step h, that view starts from the episode's first
weights, and redoes every update with the returns G(t,h) that are truncated at h. With g = α·φ:

    u ← A(t)·u + g(t)·G(t,h)     for t = 0 … h,  with A(t) = I − g(t)·φ(t)ᵀ

If each state's V, B and c are computed once, on arrival, step h changes every earlier return by a
multiple of one number:

    G(t,h) − G(t,h−1) = γc(t+1)···γc(h) · (y(h) − B(h))

The passes are linear in the returns. Before its last update, pass h therefore differs from the one
before by γc(h)·(y(h) − B(h))·e(h−1), where e(h) = Σt γc(t+1)···γc(h) · A(h)···A(t+1)·g(t).
Applying the last update gives this rule, with y = r + γ·V(s') and g = α·φ:

    e ← γ·c·(e − g·(φ·e))        w ← w + (y − B)·e + (y − φ·w)·g        e ← e + g
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from softq_torch.core.policy import UniformPrior
from softq_torch.core.value import Agent
from softq_torch.errors import DivergedError, UserError
from softq_torch.learners.online.function import Estimate, QFunction
from softq_torch.losses.soft import normalize_log_prior
from softq_torch.networks.linear import Lookup, Table
from softq_torch.priors.basic import FixedPrior
from softq_torch.spaces.observations import MASK, Observations
from softq_torch.support.transfer import upload

# The place of each active row in the flat weights, and the prior's probabilities.
LinearState = tuple[list[int], list[float]]

# A trace entry is dropped below this share of the first step size.
_NEGLIGIBLE = 1e-12


class LinearFunction(QFunction):
    """Learns in float64 on the host, since late steps of a decaying size vanish in float32.

    A trace holds α·∇Q, so that each visit keeps the step size that it had.
    """

    STORED = "weights _visits"

    def __init__(self, agent: Agent, lr: float, visit_decay: float, dutch: bool) -> None:
        assert isinstance(agent.network, Lookup)
        _require_linear(agent)
        self.policy, self._network = agent, agent.network
        self._lr, self._exponent, self._dutch = lr, -visit_decay, dutch
        self._width = agent.num_actions
        self.weights = self._network.weight.detach().cpu().double().numpy()
        self._visits = np.zeros(self.weights.shape, np.int64)
        # A memoryview reads and writes single numbers several times quicker than its array does.
        self._flat: Any = self.weights.reshape(-1).data
        self._flat_visits: Any = self._visits.reshape(-1).data
        self._constant_prior = _constant_prior(agent)
        self._tau = agent.tau.item()
        self._step_size = lr
        self._known: dict[int, Estimate] = {}

    def encode(self, observations: Observations) -> list[LinearState]:
        agent = self.policy
        if isinstance(self._network, Table):
            self._rows = self._network.host_rows(observations)
        else:
            features = agent.inputs(upload(observations, agent.device))
            self._rows = self._network.rows(features).cpu().numpy()
        self._prior = self._prior_at(observations)
        priors = self._prior.tolist()
        places = (self._rows * self._width).tolist()
        if self._prior.ndim == 1:
            return [(place, priors) for place in places]
        return list(zip(places, priors, strict=True))

    def logits(self, observations: Observations) -> np.ndarray:
        with np.errstate(all="ignore"):
            q = self.weights.take(self._rows.T, 0).sum(0)
            if not self._prior.all():
                q = np.where(self._prior > 0, q, -np.inf)
            gaps = (q - q.max(-1, keepdims=True)) / max(self._tau, 1e-30)
            logits = np.maximum(gaps, -1e30) + np.log(self._prior)
        if np.isnan(logits).any():
            raise DivergedError
        return logits

    def evaluate(self, states: Sequence[LinearState]) -> list[Estimate]:
        flat, width, estimates = self._flat, self._width, []
        q: list[Any]
        for places, prior in states:
            if len(places) > 1:
                q = list(map(sum, zip(*[flat[i : i + width] for i in places], strict=True)))
                estimates.append(Estimate(q, prior, self._tau, places))
                continue
            # A table's row has often not changed since the step before bootstrapped from it.
            (place,) = places
            q, known = flat[place : place + width].tolist(), self._known.get(place)
            if known is None or known.q != q or known.prior != prior:
                known = self._known[place] = Estimate(q, prior, self._tau, places)
            estimates.append(known)
        return estimates

    def new_trace(self) -> dict[int, float]:
        return {}

    def learn_traced(
        self,
        at: Estimate,
        action: int,
        error: float,
        trace: dict[int, float],
        decay: float,
        carried: float,
    ) -> None:
        flat, visits, places = self._flat, self._flat_visits, at.source
        # What the trace's step adds to Q(s, a) for each unit of error, which Dutch traces undo.
        overlap = decay * sum(trace.get(i + action, 0.0) for i in places) if self._dutch else 0.0
        smallest, faded = _NEGLIGIBLE * self._lr, []
        for index, entry in trace.items():
            trace[index] = entry = entry * decay
            flat[index] += carried * entry
            if -smallest < entry < smallest:
                faded.append(index)
        for index in faded:
            del trace[index]
        for place in places:
            index = place + action
            visits[index] = count = visits[index] + 1
            self._step_size = step = self._lr * count**self._exponent / len(places)
            flat[index] += step * (error - carried * overlap)
            trace[index] = trace.get(index, 0.0) + step * (1 - overlap)

    def publish(self) -> None:
        self._network.weight.data.copy_(torch.from_numpy(self.weights))

    def rescale(self, return_scale: float) -> None:
        self._tau = self.policy.tau.item()
        self._known.clear()

    def metrics(self) -> dict[str, float]:
        return {"loss/learning_rate": self._step_size}

    def _prior_at(self, observations: Observations) -> np.ndarray:
        """Return probabilities, ``[A]`` or ``[N, A]``."""
        if self._constant_prior is not None:
            if MASK not in observations:
                return self._constant_prior
            weights = self._constant_prior * observations[MASK]
            totals = weights.sum(-1, keepdims=True)
            if totals.all():
                return weights / totals
        with torch.no_grad():
            _, logits = self.policy.preferences(upload(observations, self.policy.device))
        if logits is None:
            return np.full(self._width, 1 / self._width)
        return normalize_log_prior(logits.cpu().double()).exp().numpy()


def _constant_prior(agent: Agent) -> np.ndarray | None:
    """Return the prior's probabilities if they are known to be the same in every state."""
    if type(agent.prior) is FixedPrior:
        return agent.prior.log_probs.cpu().double().softmax(-1).numpy()
    uniform = np.full(agent.num_actions, 1 / agent.num_actions)
    return uniform if type(agent.prior) is UniformPrior else None


def _require_linear(agent: Agent) -> None:
    settings = agent.blueprint["network"]
    needed = {"head": "plain", "scale_values": False, "normalize_observations": False}
    for key, value in needed.items():
        if settings[key] != value:
            raise UserError(
                f"network.{key}={str(settings[key]).lower()}: learner=online needs a table's or "
                f"tile coding's weights to add up to Q, on fixed features. Set it to "
                f"{str(value).lower()}."
            )
    if agent.prior.absorbed:
        raise UserError(
            "prior=ema moves every Q-value at every step, and an online table or tile coding "
            "changes only the weights in its trace. Use another prior, or network=auto."
        )
