"""From logits to probabilities, and from those to actions, on the host."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

# Given noise to add to the logits, returns each stage's choice and its logits.
Walk = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

OUTWEIGHS = 1e36  # any finite logit


def noise_for(
    shape: tuple[int, ...], rng: np.random.Generator, greedy: bool, evenly: np.ndarray | bool
) -> np.ndarray:
    """Return noise that makes a walk draw from the policy, or ``evenly`` in the marked stages."""
    uniform = rng.random(shape)
    gumbel = 0.0 if greedy else -np.log(-np.log(uniform + 1e-300))
    return np.where(np.asarray(evenly)[..., None], OUTWEIGHS * uniform, gumbel)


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
    """Draw one action for each row, whose sum need not be 1. One of chance 0 is never drawn."""
    cumulative = probabilities.cumsum(-1)
    thresholds = rng.random((*probabilities.shape[:-1], 1)) * cumulative[..., -1:]
    return (cumulative > thresholds).argmax(-1)


def draw_with_log_prob(
    probabilities: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    actions = draw(probabilities, rng)
    return actions, log_of_whole(at_actions(probabilities, actions))


def at_actions(values: np.ndarray, actions: np.ndarray) -> np.ndarray:
    return values.take(actions + _row_starts(values.shape))


@lru_cache
def _row_starts(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(0, math.prod(shape), shape[-1]).reshape(shape[:-1])


def log_of_whole(chances: np.ndarray) -> np.ndarray:
    """Return log μ of each env's action, from the chances of its dimensions if it has several."""
    return np.log(chances) if chances.ndim == 1 else np.log(chances).sum(1)


def places(actions: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return where each env's action stands in its flattened logits of that shape, ``[N, D]``."""
    return actions.reshape(len(actions), -1) + np.arange(0, math.prod(shape), shape[-1])
