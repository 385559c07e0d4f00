"""Any network, with a trace for each weight and a step that is bounded against overshooting.

The bound is ObGD, from Elsayed, Vasan and Mahmood 2024, "Streaming deep reinforcement learning
finally works": α' = min(α, 1 / (κ·max(|δ|, 1)·‖e‖₁)), with δ and e in units of the returns' scale.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from softq_torch.agent.acting import host_logits
from softq_torch.core.optimizer import flatten_in_place
from softq_torch.core.value import Agent
from softq_torch.learners.online.function import Estimate, QFunction
from softq_torch.losses.soft import normalize_log_prior
from softq_torch.spaces.observations import Observations
from softq_torch.support.transfer import upload

# One env's arrays. They come back from a checkpoint as tensors.
NeuralState = Mapping[str, Any]


class NeuralFunction(QFunction):
    STORED = "weights _count"

    def __init__(self, agent: Agent, lr: float, kappa: float, average_rate: float) -> None:
        self._agent, self._lr, self._kappa, self._average_rate = agent, lr, kappa, average_rate
        self.policy = agent.twin()
        pairs = zip(self.policy.parameters(), agent.parameters(), strict=True)
        self._average = flatten_in_place([own for own, leader in pairs if leader.requires_grad])
        self._parameters = [p for p in agent.parameters() if p.requires_grad]
        self.weights = flatten_in_place(self._parameters)
        self._gradient = torch.zeros_like(self.weights)
        self._uniform = [1 / agent.num_actions] * agent.num_actions
        self._tau, self._scale = agent.tau.item(), 1.0
        self._count, self._step_size, self._error = 0, lr, 0.0

    def encode(self, observations: Observations) -> list[NeuralState]:
        rows = zip(*observations.values(), strict=True)
        return [dict(zip(observations, row, strict=True)) for row in rows]

    def logits(self, observations: Observations) -> np.ndarray:
        return host_logits(self._agent, observations)

    def evaluate(self, states: Sequence[NeuralState]) -> list[Estimate]:
        batch = {name: np.array([np.asarray(s[name]) for s in states]) for name in states[0]}
        q, logits = self._agent(upload(batch, self._agent.device))
        priors = [self._uniform] * len(states)
        if logits is not None:
            priors = normalize_log_prior(logits.detach().double()).exp().expand_as(q).tolist()
        rows = enumerate(zip(q.tolist(), priors, strict=True))
        return [Estimate(values, prior, self._tau, (q, row)) for row, (values, prior) in rows]

    def new_trace(self) -> Tensor:
        return torch.zeros_like(self.weights)

    def learn_traced(
        self, at: Estimate, action: int, error: float, trace: Tensor, decay: float, carried: float
    ) -> None:
        q, row = at.source
        gradients = torch.autograd.grad(q[row, action], self._parameters, materialize_grads=True)
        gradient = torch.cat([part.reshape(-1) for part in gradients], out=self._gradient)
        torch.add(gradient, trace, alpha=decay, out=trace)

        scale = self._scale
        size = trace.abs().sum().item() / scale
        bound = self._kappa * max(abs(error), abs(carried), scale) / scale * size
        self._step_size, self._error = self._lr / max(self._lr * bound, 1.0), error
        step = self._step_size / scale**2
        self.weights.add_(trace, alpha=step * carried)
        if error != carried:
            self.weights.add_(gradient, alpha=step * (error - carried))

        self._count += 1
        # A plain mean at first, so that the initial weights do not linger.
        self._average.lerp_(self.weights, max(self._average_rate, 1 / self._count))
        self._agent.prior.follow(self._agent.network)

    def rescale(self, return_scale: float) -> None:
        self._tau, self._scale = self._agent.tau.item(), float(return_scale)

    def metrics(self) -> dict[str, float]:
        norm = 2 * abs(self._error) * self._gradient.norm().item() / self._scale**2
        return {"loss/learning_rate": self._step_size, "loss/gradient_norm": norm}
