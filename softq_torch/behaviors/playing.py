"""Playing a trained policy, greedily or as it is, with nothing learned from it."""

import numpy as np

from softq_torch.agent.acting import Actor
from softq_torch.behaviors import sampling
from softq_torch.spaces.observations import MASK, Observations, Specs


def play(
    actor: Actor,
    observations: Observations,
    rng: np.random.Generator,
    greedy: bool,
    epsilon: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return actions and their log-probabilities. A greedy one is the first of equals."""
    is_sure = greedy and not epsilon
    if actor.stages is None:
        policy = _policy(actor.logits(observations), greedy, epsilon)
        if is_sure:
            return policy.argmax(-1), np.zeros(len(policy))
        return sampling.draw_with_log_prob(policy, rng)
    noise = np.zeros(actor.shape)
    if not is_sure:
        noise = sampling.noise_for(actor.shape, rng, greedy, rng.random(actor.shape[:-1]) < epsilon)
    digits, logits = actor.walk(observations, noise)
    chances = sampling.at_actions(_policy(logits, greedy, epsilon), digits)
    return actor.stages.indices(digits), sampling.log_of_whole(chances)


def _policy(logits: np.ndarray, greedy: bool, epsilon: float) -> np.ndarray:
    if greedy:
        policy = (np.arange(logits.shape[-1]) == logits.argmax(-1, keepdims=True)).astype(float)
    else:
        policy = sampling.softmax(logits)
    return (
        policy + epsilon * (sampling.uniform_over_allowed(logits) - policy) if epsilon else policy
    )


def play_at_random(
    spaces: Specs,
    observations: Observations,
    final: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw evenly from the legal actions. After a ``final`` observation, any will do."""
    masks = observations.get(MASK, np.ones((len(final), 0), bool))
    if (real := spaces[0].real_rows(observations, len(spaces[1]))) is not None:
        masks = real & masks if MASK in observations else real
    return spaces[1].draw(rng, masks | ~masks.any(1, keepdims=True) | final[:, None])
