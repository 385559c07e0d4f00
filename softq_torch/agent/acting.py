"""The bridge between envs, which live on the host, and the agent, which may not."""

import numpy as np
import torch
from torch import Tensor

from softq_torch.envs.observations import Observations
from softq_torch.errors import DivergedError
from softq_torch.policies.agent import Agent, policy_logits


def to_device(observations: Observations, device: torch.device) -> dict[str, Tensor]:
    return {name: torch.from_numpy(values).to(device) for name, values in observations.items()}


def host_logits(agent: Agent, observations: Observations) -> np.ndarray:
    """Return the Boltzmann policy's logits, ``[N, A]``, with ``-inf`` at forbidden actions."""
    with torch.inference_mode():
        preferences, log_prior = agent.preferences(to_device(observations, agent.device))
        logits = policy_logits(preferences, agent.tau, log_prior).cpu().numpy()
    if np.isnan(logits).any():
        raise DivergedError
    return logits.astype(np.float64)


def softmax(logits: np.ndarray) -> np.ndarray:
    weights = np.exp(logits - logits.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def uniform_over_allowed(logits: np.ndarray) -> np.ndarray:
    allowed = logits > -np.inf
    return allowed / allowed.sum(-1, keepdims=True)


def greedy(logits: np.ndarray) -> np.ndarray:
    """Return probabilities that are shared equally among the policy's most likely actions."""
    best = logits == logits.max(-1, keepdims=True)
    return best / best.sum(-1, keepdims=True)


def draw(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one action for each row. An action of probability 0 is never drawn."""
    cumulative = probabilities.cumsum(-1)
    thresholds = rng.random((len(probabilities), 1)) * cumulative[:, -1:]
    return (cumulative > thresholds).argmax(-1)


def draw_with_log_prob(
    probabilities: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    actions = draw(probabilities, rng)
    return actions, np.log(probabilities[np.arange(len(actions)), actions])
