"""Random actions that are held for a while."""

import math
from typing import Annotated, Any

import numpy as np
from annotated_types import Le

from softq_torch.behaviors.basic import EpsilonGreedy
from softq_torch.behaviors.sampling import (
    at_actions,
    draw,
    log_of_whole,
    softmax,
    uniform_over_allowed,
)
from softq_torch.behaviors.search import Search
from softq_torch.behaviors.visits import Visits
from softq_torch.spaces.observations import Observations
from softq_torch.support.ranges import Count, Fraction, NonNegative

_SEARCH_EXPONENT = 1.3


class Persistent(EpsilonGreedy):
    """The Boltzmann policy, except that with chance ε a random action is held for a while.

    A hold lasts ``n ≤ max_hold`` steps with a chance proportional to ``n ** -exponent`` (Dabney et
    al. 2021). It is ended step by step, with the matching hazard, so that the reported μ is the
    action's exact probability given the past, and no allowed action has probability 0.

    ε is the mean over the envs, and env ``i``'s is proportional to ``i ** spread``. Then a few envs
    roam, while most play well enough to meet what goes wrong only late in a good episode.

    With ``D`` dimensions, each explores and holds on its own, with a chance of ε / √D.

    During a ``search``, half of the envs have ε = 1 and longer holds. The others go on as before,
    since a prior or the first successes may lead them to what chance does not.

    Back at an observation that its episode has had, an env holds no action, and one of the last
    ``untried_share`` keeps its policy to those that it has tried least there. That combs a maze,
    which holds only rattle, so where observations repeat a search has a flat policy and no holds.
    """

    def __init__(
        self,
        seed: int,
        num_envs: int,
        epsilon_start: Fraction,
        epsilon_end: Fraction,
        decay_fraction: Fraction,
        exponent: Annotated[NonNegative, Le(20)],
        max_hold: Annotated[Count, Le(100_000)],
        spread: Annotated[NonNegative, Le(20)],
        search: bool = False,  # runs stored without it had none
        untried_share: Fraction = 0.0,  # likewise
        action_shape: tuple[int, ...] = (),
    ) -> None:
        super().__init__(seed, epsilon_start, epsilon_end, decay_fraction)
        self._chance_to_go_on = _chances_to_go_on(exponent, max_hold)
        self._chance_to_search_on = _chances_to_go_on(min(exponent, _SEARCH_EXPONENT), max_hold)
        self._search = Search(num_envs) if search else None
        self.visits = Visits(num_envs) if untried_share else None
        self._prefers_untried = np.arange(num_envs)[::-1] < untried_share * num_envs
        shares = np.arange(1.0, num_envs + 1) ** spread
        self._column = (-1, *(1,) * len(action_shape))  # of what each env has one of
        self._shares = (shares / shares.mean()).reshape(self._column) / math.prod(
            action_shape
        ) ** 0.5
        self._held_for = np.zeros((num_envs, *action_shape), dtype=np.int64)
        self._last_actions = np.zeros((num_envs, *action_shape), dtype=np.int64)

    def look(self, observations: Observations) -> None:
        if self.visits:
            self.visits.arrive(observations)

    def select(
        self, logits: np.ndarray, final: np.ndarray, progress: float
    ) -> tuple[np.ndarray, np.ndarray]:
        epsilon = np.minimum(self.epsilon(progress) * self._shares, 1)
        uniform, hold = uniform_over_allowed(logits), self._chance_to_go_on[self._held_for]
        half = slice(len(logits) // 2, None)
        is_searching = self._search and self._search.on
        if self.visits and self.visits.has_repeats:
            if is_searching:
                logits = np.concatenate([logits[: half.start], np.where(uniform, 0, -np.inf)[half]])
            tries = np.where(uniform > 0, self.visits.tries(logits.shape), np.inf)
            worn = (tries > tries.min(-1, keepdims=True)) & self._prefers_untried.reshape(
                *self._column, 1
            )
            logits = np.where(worn, -np.inf, logits)
            hold[self.visits.counts > 0] = 0
        elif is_searching:
            epsilon[half], hold[half] = 1, self._chance_to_search_on[self._held_for[half]]
        policy = softmax(logits)
        hold *= at_actions(uniform, self._last_actions) > 0
        chances = self._rng.random((2, *hold.shape))
        holding, exploring = chances[0] < hold, chances[1] < epsilon
        fresh = draw(np.where(exploring[..., None], uniform, policy), self._rng)
        actions = np.where(holding, self._last_actions, fresh)

        fresh_chance = (1 - epsilon) * at_actions(policy, actions) + epsilon * at_actions(
            uniform, actions
        )
        chance = hold * (actions == self._last_actions) + (1 - hold) * fresh_chance
        self._held_for = np.where(holding, self._held_for + 1, exploring) * ~final.reshape(
            self._column
        )
        self._last_actions = actions
        return actions, log_of_whole(chance)

    def observe(self, rewards: np.ndarray, ended: np.ndarray, valid: np.ndarray) -> None:
        if self.visits:
            self.visits.leave(self._last_actions, rewards, valid)
        if self._search:
            self._search.observe(rewards, ended, valid)

    def state_dict(self) -> dict[str, Any]:
        holds = {"held_for": self._held_for, "last_actions": self._last_actions}
        search = {"search": self._search.state_dict()} if self._search else {}
        visits = {"visits": self.visits.state_dict()} if self.visits else {}
        return super().state_dict() | holds | search | visits

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._held_for = np.asarray(state["held_for"])
        self._last_actions = np.asarray(state["last_actions"])
        if self._search and "search" in state:
            self._search.load_state_dict(state["search"])
        if self.visits:
            self.visits.load_state_dict(state["visits"])


def _chances_to_go_on(exponent: float, max_hold: int) -> np.ndarray:
    """Return the chance that a hold lasts one more step, by the steps that it has lasted."""
    at_least = (np.arange(1.0, max_hold + 1) ** -exponent)[::-1].cumsum()[::-1]
    return np.concatenate([[0], at_least[1:] / at_least[:-1], [0]])
