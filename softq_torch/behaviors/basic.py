"""What a behaviour is, and those that keep nothing from step to step."""

import numpy as np

from softq_torch.behaviors.sampling import (
    Walk,
    at_actions,
    draw_with_log_prob,
    greedy,
    log_of_whole,
    noise_for,
    softmax,
    uniform_over_allowed,
)
from softq_torch.core.hooks import LearnerHook
from softq_torch.core.value import Agent
from softq_torch.programs.program import Mode
from softq_torch.support.ranges import Fraction
from softq_torch.support.stateful import Stateful


class Behavior(Stateful):
    """Chooses actions from the Boltzmann policy's logits ``[N, A]``."""

    STORED = "_rng"
    needs_replay = False
    waits_for_a_contrast = False  # its schedule stays at the start while all returns are alike

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def hooks(self, agent: Agent, mode: Mode, length: int) -> list[LearnerHook]:
        """Return what the behaviour learns beside the agent, from sequences of that length."""
        return []

    def probabilities(self, logits: np.ndarray, progress: float) -> np.ndarray:
        """Return μ. ``progress`` runs from 0 to 1 over the run."""
        raise NotImplementedError

    def select(
        self, logits: np.ndarray, final: np.ndarray, progress: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return actions and log μ of each. ``final`` marks the envs whose episode just ended."""
        return draw_with_log_prob(self.probabilities(logits, progress), self._rng)

    def select_in_stages(
        self, walk: Walk, shape: tuple[int, ...], final: np.ndarray, progress: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like :meth:`select`, where a stage's logits depend on the choices before it."""
        digits, logits = walk(self._noise(shape, progress))
        return digits, log_of_whole(at_actions(self.probabilities(logits, progress), digits))

    def _noise(self, shape: tuple[int, ...], progress: float) -> np.ndarray:
        raise NotImplementedError

    def take_back(self, envs: np.ndarray) -> None:
        """Forget the latest :meth:`select` for these envs, which could not take its actions."""


class Boltzmann(Behavior):
    def probabilities(self, logits: np.ndarray, progress: float) -> np.ndarray:
        return softmax(logits)

    def _noise(self, shape: tuple[int, ...], progress: float) -> np.ndarray:
        return noise_for(shape, self._rng, greedy=False, evenly=False)


class Uniform(Behavior):
    def probabilities(self, logits: np.ndarray, progress: float) -> np.ndarray:
        return uniform_over_allowed(logits)

    def _noise(self, shape: tuple[int, ...], progress: float) -> np.ndarray:
        return noise_for(shape, self._rng, greedy=False, evenly=True)


class EpsilonGreedy(Behavior):
    """ε falls linearly over the first ``decay_fraction`` of the run."""

    def __init__(
        self, seed: int, epsilon_start: Fraction, epsilon_end: Fraction, decay_fraction: Fraction
    ) -> None:
        super().__init__(seed)
        self._start, self._end, self._fraction = epsilon_start, epsilon_end, decay_fraction

    def epsilon(self, progress: float) -> float:
        return self._end + (self._start - self._end) * self._earliness(progress)

    def _earliness(self, progress: float) -> float:
        return 1 - progress / self._fraction if progress < self._fraction else 0.0

    def probabilities(self, logits: np.ndarray, progress: float) -> np.ndarray:
        epsilon = self.epsilon(progress)
        return (1 - epsilon) * greedy(logits) + epsilon * uniform_over_allowed(logits)

    def _noise(self, shape: tuple[int, ...], progress: float) -> np.ndarray:
        evenly = self._rng.random(shape[:-1]) < self.epsilon(progress)
        return noise_for(shape, self._rng, greedy=True, evenly=evenly)
