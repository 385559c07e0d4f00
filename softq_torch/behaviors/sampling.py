"""From logits to probabilities, and from those to actions, on the host."""

import numpy as np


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
