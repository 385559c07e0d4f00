"""Scoring a policy on envs of its own, and on episodes that differ."""

import logging
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from softq_torch.agent.base import SoftQ
from softq_torch.envs.collector import Transition
from softq_torch.envs.copies.in_turn import Envs
from softq_torch.envs.copies.making import make_envs
from softq_torch.envs.fingerprints import fingerprint
from softq_torch.envs.inspection import Inspection
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.runs.evaluation_budget import EvaluationBudget
from softq_torch.runs.loops import LoopCounter
from softq_torch.runs.randomness import seeded_globals
from softq_torch.runs.rollouts import Player, Rollout
from softq_torch.runs.stop import StopRequest
from softq_torch.support import turns

log = logging.getLogger(__name__)

_MOST_ENVS = 20
_STEPS_THAT_SHOW_SAMENESS = 200
_GROWTH = 4  # under a budget, a round has at most this many episodes for each one before it


@dataclass(frozen=True)
class EvaluationSettings:
    episodes: int
    greedy: bool
    epsilon: float
    cap: int | None  # on an episode's steps, for an env with no limit of its own
    is_budgeted: bool = False  # then ``episodes`` is the most that are played


def for_scoring(recipe: EnvRecipe, settings: EvaluationSettings) -> EnvRecipe:
    """Return the recipe of the evaluation's copies, whose indices follow those of training."""
    count = min(settings.episodes, recipe.num_envs if recipe.is_costly else _MOST_ENVS)
    return replace(
        recipe,
        num_envs=count if recipe.only is None else 1,
        first_index=recipe.num_envs,
        vectorization=recipe.vectorization if recipe.is_apart else "sync",
        max_episode_steps=settings.cap or recipe.max_episode_steps,
        clip_rewards=False,
        is_for_scoring=True,
    )


class Evaluator:
    """Plays whole episodes in rounds, one on each copy: the first to end would be the shortest.

    Copies play side by side only if an episode depends on its seed alone. Otherwise each would
    start at the same scenario, or at the same place in its own generator.
    """

    def __init__(self, recipe: EnvRecipe, found: Inspection, settings: EvaluationSettings) -> None:
        self.recipe, self.specs, self.settings = recipe, found.specs, settings
        self.budget = EvaluationBudget() if settings.is_budgeted else None
        self.loops = LoopCounter()  # of the latest episodes
        self.steps = 0  # of those too
        self.fewest_episodes = settings.episodes  # behind any score of a policy so far
        self._envs: Envs | None = None
        self._warned = False
        self._rollouts: list[Rollout] = []
        self._is_one_episode = False  # the latest evaluation's episodes were found to be one
        # Copies in other processes are too slow to give up for what may be a harmless counter.
        self._staggers = found.keeps_state and recipe.is_apart
        self._resets = np.zeros(recipe.num_envs, int)  # that each copy has had
        self._is_parallel: bool | None = True if found.is_stock else None  # None until it is known
        if not found.replays or found.shares_state or (found.keeps_state and not self._staggers):
            self._is_parallel = False
        self._varies = not found.replays
        self._draws: int | None = None  # the generators' checksum, while there is only one episode
        if not found.replays and recipe.num_envs > 1:
            log.warning(
                f"{recipe.id} ignores the seed given to reset, or keeps state between episodes, so "
                "evaluation plays its episodes in turn on one copy. In training, its copies may "
                "all play the same episodes. To prevent that, call super().reset(seed=seed) and "
                "draw from self.np_random, or tell the copies apart with env.index_kwarg."
            )

    def __call__(
        self, agent: SoftQ | None, seed: int, stop: StopRequest | None = None
    ) -> dict[str, float] | None:
        """Return the mean, deviation and number of raw returns, or None if told to stop.

        With no agent, the actions are drawn evenly from the legal ones.
        """
        self.loops = LoopCounter()
        with closing(self.playing(agent, seed, every_episode=False)) as steps:
            for transition in steps:
                self.loops.observe(transition)
                turns.offer_turn()
                if stop and stop.requested:
                    return None
        score = self.score()
        if agent is not None and not self._is_one_episode:
            self.fewest_episodes = min(self.fewest_episodes, int(score["episodes"]))
        return score

    def other_way(self, agent: SoftQ, seed: int, stop: StopRequest) -> dict[str, float] | None:
        """Score the drawn policy if the settings say greedy, and else the greedy one."""
        settings = self.settings
        self.settings = replace(settings, greedy=not settings.greedy)
        try:
            return self(agent, seed, stop)
        finally:
            self.settings = settings

    def playing(
        self, agent: SoftQ | None, seed: int, every_episode: bool = True
    ) -> Generator[Transition, None, None]:
        """Yield the episodes' steps, in which an env that waits for the others is not valid."""
        # After a failure has ended the run, other episodes: it may have been in one of these.
        seed += self.recipe.commons.faults.stops * self.settings.episodes
        if self._envs is None:
            with seeded_globals(seed):
                self._envs = make_envs(replace(self.recipe, num_envs=1), *self.specs)
        player = Player(self._envs, agent, self.settings.greedy, self.settings.epsilon)
        self._rollouts, self.steps, self._is_one_episode = [], 0, False
        if player.is_deterministic and not (self._varies or every_episode):
            yield from self._while_all_are_one(player, seed)
        while not self._is_one_episode and (count := self._affordable()) > 0:
            pays = count > 2 and self.recipe.num_envs > 1
            if self._is_parallel is None and self._rollouts and pays:
                self._replay_the_first(player, seed)
            count = min(count, self.recipe.num_envs) if self._is_parallel else 1
            yield from self._round(player, seed + self.played, count)

    def score(self) -> dict[str, float]:
        """Of the latest episodes."""
        returns, lengths = np.array([e for rollout in self._rollouts for e in rollout.episodes]).T
        if (capped := np.count_nonzero(lengths == self.settings.cap)) and not self._warned:
            self._warned = True
            log.warning(
                f"{capped} of {len(lengths)} evaluation episodes were stopped at the cap, "
                f"eval.max_episode_steps={self.settings.cap}, and count with their return so far."
            )
        score = {
            "mean": float(returns.mean()),
            "std": float(returns.std()),
            "episodes": len(returns),
        }
        if self._is_one_episode:  # which stands for as many as were asked for
            score["episodes"] = 1 if self.budget else self.settings.episodes
        if rated := [rollout for rollout in self._rollouts if rollout.success_rate is not None]:
            successes = sum(round((r.success_rate or 0) * len(r.episodes)) for r in rated)
            score["success_rate"] = successes / len(returns)
        return score

    def findings(self) -> list[str]:
        """Of the latest episodes."""
        if not (self._is_one_episode or (self.played > 1 and self._are_alike)):
            return []
        return [
            "The evaluation's episodes are all the same episode"
            + ", which is therefore played once" * self._is_one_episode
            + ". The score says nothing about other starts or data. If there are others, let "
            "reset choose among them with self.np_random, or name them in eval.env_kwargs."
        ]

    def state_dict(self) -> dict[str, Any]:
        return {
            "budget": self.budget and self.budget.steps,
            "known": [self._is_parallel, self._varies, self._draws, self.fewest_episodes],
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._is_parallel, self._varies, self._draws, self.fewest_episodes = state["known"]
        if self.budget:
            self.budget.steps = state["budget"]

    def close(self) -> None:
        if self._envs:
            self._envs.close()

    @property
    def played(self) -> int:
        return sum(len(rollout.episodes) for rollout in self._rollouts)

    @property
    def _are_alike(self) -> bool:
        checksums = {rollout.checksum for rollout in self._rollouts}
        return len(checksums) == 1 and None not in checksums

    def _affordable(self) -> int:
        left, played = self.settings.episodes - self.played, self.played
        if self.budget is None or not played:
            return 1 if self.budget else left
        return min(left, _GROWTH * played, int(self.budget.steps * played / self.steps))

    def _round(
        self, player: Player, seed: int, count: int, marked: bool = False
    ) -> Iterator[Transition]:
        assert self._envs is not None
        with seeded_globals(seed):
            self._envs.use(count)
        if self._staggers:  # copy i goes on to the scenario that one copy would have reached
            self._envs.pass_over(self._resets.max() + np.arange(count) - self._resets[:count])
            self._resets[:count] = self._resets.max() + np.arange(count) + 1
        yield from player.play(seed, marked)
        self._rollouts.append(player.latest)
        steps = sum(length for _, length in player.latest.episodes)
        self.steps += steps
        if self.budget:
            self.budget.steps -= steps

    def _while_all_are_one(self, player: Player, seed: int) -> Iterator[Transition]:
        """Play one episode at a time, until one differs or it is plain that none will."""
        marks: list[Any] = []
        while self.played < self.settings.episodes:
            yield from self._round(player, seed + self.played, 1, marked=True)
            marks.append(player.marks)
            if player.marks != marks[0] or not self._are_alike:
                self._varies = True
                return
            if self._draws == player.marks[0]:
                break
            if len(marks) > 1 and self.steps >= _STEPS_THAT_SHOW_SAMENESS:
                self._varies = not self._all_start_alike(seed)
                break
        else:
            if self.played < _MOST_ENVS:  # too few to go by next time
                return
        self._is_one_episode = not self._varies
        self._draws = marks[0][0] if self._is_one_episode else None

    def _all_start_alike(self, seed: int) -> bool:
        """Two seeds may well choose the same of a few scenarios, and twenty do not."""
        assert self._envs is not None
        starts = set()
        for own in range(seed, seed + self.settings.episodes):
            with seeded_globals(own):
                starts.add((fingerprint(self._envs.reset(own)), *self._envs.ask("marks")[0]))
            if len(starts) > 1:
                return False
        return True

    def _replay_the_first(self, player: Player, seed: int) -> None:
        """The few steps of the inspection do not show what differs late in an episode."""
        for _ in self._round(player, seed, 1):
            pass
        self._is_parallel = player.latest.checksum == self._rollouts[0].checksum
        self.steps -= self._rollouts.pop().episodes[0][1]
