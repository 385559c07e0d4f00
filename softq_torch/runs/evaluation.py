"""Scoring a policy on envs of its own."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import torch

from softq_torch.agent.acting import Actor
from softq_torch.agent.base import SoftQ
from softq_torch.behaviors import sampling
from softq_torch.envs.collector import Collector, Transition
from softq_torch.envs.copies.in_turn import Envs
from softq_torch.envs.copies.making import make_envs
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.networks.rows import rows_for
from softq_torch.runs.loops import LoopCounter
from softq_torch.runs.randomness import seeded_globals
from softq_torch.runs.stop import StopRequest
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import MASK, Observations, ObservationSpec

log = logging.getLogger(__name__)

_MOST_ENVS = 20


@dataclass(frozen=True)
class EvaluationSettings:
    episodes: int
    greedy: bool
    epsilon: float
    max_episode_steps: int  # for envs with no limit of their own


class Evaluator:
    """Each env plays a fixed number of whole episodes: the first to end are the shortest."""

    def __init__(
        self,
        recipe: EnvRecipe,
        observations: ObservationSpec,
        actions: ActionSpec,
        settings: EvaluationSettings,
    ) -> None:
        self.settings = settings
        self._cap = None if recipe.has_step_limit() else settings.max_episode_steps
        in_subprocesses = recipe.vectorization == "subprocess"
        count = min(settings.episodes, recipe.num_envs if in_subprocesses else _MOST_ENVS)
        count = count if recipe.only is None else 1
        self.recipe = replace(
            recipe,
            num_envs=count,
            vectorization="subprocess" if in_subprocesses else "sync",
            max_episode_steps=self._cap or recipe.max_episode_steps,
            clip_rewards=False,
        )
        self.specs = observations, actions
        self._rows = rows_for(actions)
        self._envs: Envs | None = None
        self._warned = False
        self.loops = LoopCounter()  # of the latest episodes
        self.steps = 0  # of those too

    def __call__(
        self, agent: SoftQ | None, seed: int, stop: StopRequest | None = None
    ) -> dict[str, float] | None:
        """Return the mean, deviation and number of raw returns, or None if told to stop.

        With no agent, the actions are drawn evenly from the legal ones.
        """
        self.loops = LoopCounter()
        with self.playing(agent, seed) as (steps, collector):
            for transition in steps:
                self.loops.observe(transition)
                if stop and stop.requested:
                    return None
        self.steps = collector.steps
        return self.score(collector)

    def other_way(self, agent: SoftQ, seed: int, stop: StopRequest) -> dict[str, float] | None:
        """Score the drawn policy if the settings say greedy, and else the greedy one."""
        settings, self.settings = (
            self.settings,
            replace(self.settings, greedy=not self.settings.greedy),
        )
        try:
            return self(agent, seed, stop)
        finally:
            self.settings = settings

    @contextmanager
    def playing(
        self, agent: SoftQ | None, seed: int
    ) -> Iterator[tuple[Iterator[Transition], Collector]]:
        """Give the episodes' steps, in which an env that has done its share is not valid."""
        with seeded_globals(seed):
            self._open()
            assert self._envs is not None
            collector = Collector(self._envs, seed, self._quotas)
            yield self._steps(agent, collector, np.random.default_rng(seed)), collector

    def score(self, collector: Collector) -> dict[str, float]:
        success_rate = collector.success_rate()
        returns, lengths = np.array(collector.pop_episodes()).T
        if (capped := np.count_nonzero(lengths == self._cap)) and not self._warned:
            self._warned = True
            log.warning(
                f"{capped} of {len(lengths)} evaluation episodes were stopped at the cap, "
                f"eval.max_episode_steps={self._cap}, and count with their return so far."
            )
        return {
            "mean": float(returns.mean()),
            "std": float(returns.std()),
            "episodes": len(returns),
        } | ({} if success_rate is None else {"success_rate": success_rate})

    def close(self) -> None:
        if self._envs:
            self._envs.close()

    @property
    def _quotas(self) -> np.ndarray:
        return np.bincount(np.arange(self.settings.episodes) % self.recipe.num_envs)

    def _open(self) -> None:
        if self._envs:
            return
        self._envs = make_envs(self.recipe, *self.specs)
        if _are_twins(self._envs):
            log.warning(
                f"{self.recipe.id} ignores the seed given to reset, and all its copies play the "
                "same episodes, in training too. Evaluation will use one copy. In reset, call "
                "super().reset(seed=seed) and draw from self.np_random, or set env.num_envs=1."
            )
            self._envs.close()
            self.recipe = replace(self.recipe, num_envs=1)
            self._envs = make_envs(self.recipe, *self.specs)

    def _steps(
        self, agent: SoftQ | None, collector: Collector, rng: np.random.Generator
    ) -> Iterator[Transition]:
        actor = None if agent is None else Actor(agent, len(self._quotas))

        def act(observations: Observations, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if actor is None:
                legal = observations.get(MASK, np.ones((len(final), len(self.specs[1])), bool))
                rows = self._rows.allowed(torch.from_numpy(legal | final[:, None])).numpy()
                return sampling.draw_with_log_prob(rows / rows.sum(-1, keepdims=True), rng)
            logits, epsilon = actor.logits(observations), self.settings.epsilon
            if self.settings.greedy:  # the first of equals, as Policy.act takes
                policy = (np.arange(logits.shape[-1]) == logits.argmax(-1, keepdims=True)).astype(
                    float
                )
            else:
                policy = sampling.softmax(logits)
            policy = (1 - epsilon) * policy + epsilon * sampling.uniform_over_allowed(logits)
            return sampling.draw_with_log_prob(policy, rng)

        while not collector.has_met_quotas:
            transition = collector.step(act)
            if actor:
                actor.advance(transition.actions, ~transition.valid)
            yield transition


def _are_twins(envs: Envs) -> bool:
    """Whether all the copies start alike, although the start changes from reset to reset."""
    if envs.count == 1:
        return False
    with seeded_globals(0):
        first = Collector(envs, 0).observations
        if any((starts != starts[0]).any() for starts in first.values()):
            return False
        second = Collector(envs, 0).observations
    return any((first[name] != second[name]).any() for name in first)
