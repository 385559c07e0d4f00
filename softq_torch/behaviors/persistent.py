"""Random actions that are held for a while."""

import math
from typing import Annotated

import numpy as np
from annotated_types import Le

from softq_torch.behaviors.basic import EpsilonGreedy
from softq_torch.behaviors.sampling import (
    OUTWEIGHS,
    Walk,
    at_actions,
    draw,
    log_of_whole,
    noise_for,
    softmax,
)
from softq_torch.support.ranges import Count, Fraction, NonNegative

Exponent = Annotated[NonNegative, Le(20)]


class Persistent(EpsilonGreedy):
    """The Boltzmann policy, except that with chance ε a random action is held for a while.

    A hold lasts ``n ≤ max_hold`` steps with a chance proportional to ``n ** -exponent`` (εz-greedy,
    Dabney et al. 2021). It is ended step by step, with the matching hazard, so that the reported μ
    is the action's exact probability given the past, and no allowed action has probability 0.
    Long holds find a far reward, and ruin episodes once it is found, so they shorten as ε falls.

    ε is the mean over the envs, and env ``i``'s is proportional to ``i ** spread``. Then a few envs
    roam, while most play well enough to meet what goes wrong only late in a good episode.

    With ``D`` dimensions or stages, each explores and holds on its own, with a chance of ε / √D.
    So a coarse stage tries amounts far from the policy's, and a fine one those near it.
    """

    STORED = "_held_for _last_actions"
    waits_for_a_contrast = True

    def __init__(
        self,
        seed: int,
        num_envs: int,
        epsilon_start: Fraction,
        epsilon_end: Fraction,
        decay_fraction: Fraction,
        exponent: Exponent,
        max_hold: Annotated[Count, Le(100_000)],
        spread: Annotated[NonNegative, Le(20)],
        action_shape: tuple[int, ...] = (),
        exponent_start: Exponent | None = None,
    ) -> None:
        super().__init__(seed, epsilon_start, epsilon_end, decay_fraction)
        self._go_on = _chances_to_go_on(exponent, max_hold)
        first = exponent if exponent_start is None else exponent_start
        self._go_on_early = _chances_to_go_on(first, max_hold) - self._go_on
        shares = np.arange(1.0, num_envs + 1) ** spread
        self._column = (-1, *(1,) * len(action_shape))  # of what each env has one of
        shares = shares / shares.mean() / math.prod(action_shape) ** 0.5
        self._shares = shares.reshape(self._column)
        self._scheduled_at: float | None = None
        self._held_for = np.zeros((num_envs, *action_shape), dtype=np.int64)
        self._last_actions = np.zeros((num_envs, *action_shape), dtype=np.int64)

    def select(
        self, logits: np.ndarray, final: np.ndarray, progress: float
    ) -> tuple[np.ndarray, np.ndarray]:
        epsilon, hold, exploring, holding = self._intentions(progress)
        policy, allowed = softmax(logits), logits > -np.inf
        may_hold = at_actions(allowed, self._last_actions)
        holding &= may_hold
        fresh = draw(np.where(exploring[..., None], allowed, policy), self._rng)
        actions = np.where(holding, self._last_actions, fresh)
        chances = self._chances(actions, policy, allowed, epsilon, hold * may_hold)
        self._note(actions, exploring, holding, final)
        return actions, log_of_whole(chances)

    def select_in_stages(
        self, walk: Walk, shape: tuple[int, ...], final: np.ndarray, progress: float
    ) -> tuple[np.ndarray, np.ndarray]:
        epsilon, hold, exploring, holding = self._intentions(progress)
        held = holding[..., None] & (np.arange(shape[-1]) == self._last_actions[..., None])
        digits, logits = walk(noise_for(shape, self._rng, False, exploring) + 2 * OUTWEIGHS * held)
        allowed = logits > -np.inf
        hold = hold * at_actions(allowed, self._last_actions)
        chances = self._chances(digits, softmax(logits), allowed, epsilon, hold)
        holding &= digits == self._last_actions  # or it was illegal
        self._note(digits, exploring, holding, final)
        return digits, log_of_whole(chances)

    def _intentions(self, progress: float) -> tuple[np.ndarray, ...]:
        """Return the chances to explore and to hold on, and which envs mean to do each."""
        if (earliness := self._earliness(progress)) != self._scheduled_at:
            self._scheduled_at = earliness
            self._epsilons = np.minimum(self.epsilon(progress) * self._shares, 1)
            self._holds = self._go_on + self._go_on_early * earliness
        hold = self._holds.take(self._held_for)
        chances = self._rng.random((2, *hold.shape))
        return self._epsilons, hold, chances[1] < self._epsilons, chances[0] < hold

    def _chances(
        self,
        actions: np.ndarray,
        policy: np.ndarray,
        allowed: np.ndarray,
        epsilon: np.ndarray,
        hold: np.ndarray,
    ) -> np.ndarray:
        """Return μ of these actions, which are allowed ones."""
        own = at_actions(policy, actions)
        fresh = own + epsilon * (1 / allowed.sum(-1) - own)
        return fresh + hold * ((actions == self._last_actions) - fresh)

    def _note(
        self, actions: np.ndarray, exploring: np.ndarray, holding: np.ndarray, final: np.ndarray
    ) -> None:
        self._before = self._held_for, self._last_actions
        self._held_for = np.where(holding, self._held_for + 1, exploring)
        self._held_for[final] = 0
        self._last_actions = actions

    def take_back(self, envs: np.ndarray) -> None:
        undone = envs.reshape(self._column)
        self._held_for = np.where(undone, self._before[0], self._held_for)
        self._last_actions = np.where(undone, self._before[1], self._last_actions)


def _chances_to_go_on(exponent: float, max_hold: int) -> np.ndarray:
    """By the steps that a hold has lasted."""
    at_least = (np.arange(1.0, max_hold + 1) ** -exponent)[::-1].cumsum()[::-1]
    return np.concatenate([[0], at_least[1:] / at_least[:-1], [0]])
