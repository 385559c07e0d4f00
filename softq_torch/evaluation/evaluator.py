"""Scoring a policy on envs of its own, and on episodes that differ."""

import logging
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from softq_torch.core.policy import SoftQ
from softq_torch.envs.collect.collector import Transition
from softq_torch.envs.facts import EnvFacts
from softq_torch.envs.fingerprints import fingerprint
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.stop import StopRequest
from softq_torch.envs.vector.making import make_envs
from softq_torch.envs.vector.sync import VectorEnv
from softq_torch.evaluation.action_tally import ActionTally
from softq_torch.evaluation.budget import EvaluationBudget
from softq_torch.evaluation.costs import costs_of, with_multipliers
from softq_torch.evaluation.players import Player, Subject, player_of
from softq_torch.evaluation.rollouts import Episode, LoopCounter, Rollout, roll_out
from softq_torch.evaluation.scores import Score, score_of
from softq_torch.support import turns
from softq_torch.support.global_streams import seeded_globals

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
        vectorization=recipe.vectorization if recipe.has_workers else "sync",
        max_episode_steps=settings.cap or recipe.max_episode_steps,
        clip_rewards=False,
        is_for_scoring=True,
        sums_info=bool(recipe.sums_info or recipe.limits or recipe.reward_weights),
    )


class Evaluator:
    """Plays whole episodes in rounds, one on each copy: the first to end would be the shortest.

    Copies play side by side only if an episode depends on its seed alone. Otherwise each would
    start at the same scenario or at the same place in its own generator, or would take its draws
    from between those of the others.
    """

    round_size = 1  # episodes come in multiples of this

    def __init__(self, recipe: EnvRecipe, found: EnvFacts, settings: EvaluationSettings) -> None:
        self.recipe, self.specs, self.settings = recipe, found.specs, settings
        self.budget = EvaluationBudget() if settings.is_budgeted else None
        self.loops = LoopCounter()  # of the latest episodes
        self.actions_taken = ActionTally(self.specs[1])  # in those
        self.steps = 0  # of those too
        self.fewest_episodes = settings.episodes  # behind any score of a policy so far
        self._envs: VectorEnv | None = None
        self._warned = False
        self._agent: SoftQ | None = None  # that played the latest episodes
        self._rollouts: list[Rollout] = []
        self._wanted, self._is_limited = settings.episodes, settings.is_budgeted
        self._has_ended = False  # any episode so far, before the cap
        self.is_stateful = found.keeps_state or not found.replays  # a seed is not all that counts
        self.action_names, self.observation_names = found.action_names, found.observation_names
        self._is_one_episode = False  # the latest evaluation's episodes were found to be one
        # Copies in other processes are too slow to give up for what may be a harmless counter.
        self._staggers = found.keeps_state and recipe.has_workers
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
        self,
        subject: Subject,
        seed: int,
        stop: StopRequest | None = None,
        episodes: int | None = None,
    ) -> Score | None:
        """Return the score, or None if told to stop. ``episodes`` overrules the budget."""
        self.loops, self.actions_taken = LoopCounter(), ActionTally(self.specs[1])
        is_agent = isinstance(subject, SoftQ)
        with closing(self.playing(subject, seed, False, episodes)) as steps:
            for transition in steps:
                self.loops.observe(transition)
                if is_agent:
                    self.actions_taken.add(transition.actions[transition.valid])
                turns.offer_turn()
                if stop and stop.requested:
                    return None
        score = self.score()
        if is_agent and not self._is_one_episode:
            self.fewest_episodes = min(self.fewest_episodes, score["episodes"])
        return score

    def other_way(self, agent: SoftQ, seed: int, stop: StopRequest) -> Score | None:
        """Score the drawn policy if the settings say greedy, and else the greedy one."""
        settings = self.settings
        self.settings = replace(settings, greedy=not settings.greedy)
        try:
            return self(agent, seed, stop)
        finally:
            self.settings = settings

    def playing(
        self, subject: Subject, seed: int, every_episode: bool = True, episodes: int | None = None
    ) -> Generator[Transition, None, None]:
        """Yield the episodes' steps, in which an env that waits for the others is not valid."""
        # After a failure has ended the run, other episodes: it may have been in one of these.
        seed += self.recipe.shared.faults.stops * self.settings.episodes
        if self._envs is None:
            with seeded_globals(seed):
                self._envs = make_envs(replace(self.recipe, num_envs=1), *self.specs)
        player = player_of(subject, self.settings.greedy, self.settings.epsilon)
        self._agent = subject if isinstance(subject, SoftQ) else None
        self._wanted = episodes or self.settings.episodes
        self._is_limited = bool(self.budget) and not episodes
        self._rollouts, self.steps, self._is_one_episode = [], 0, False
        if player.is_deterministic and not (self._varies or every_episode):
            yield from self._while_all_are_one(player, seed)
        while not self._is_one_episode and (count := self._affordable()) > 0:
            pays = count > 2 and self.recipe.num_envs > 1 and not player.plays_in_turn
            if self._is_parallel is None and self._rollouts and pays:
                self._replay_the_first(player, seed)
            is_parallel = self._is_parallel and not player.plays_in_turn
            count = min(count, self.recipe.num_envs) if is_parallel else 1
            yield from self._round(player, seed + self.played, count)

    def score(self) -> Score:
        """Of the latest episodes."""
        played = [episode for rollout in self._rollouts for episode in rollout.episodes]
        capped = sum(episode.batches is not None for episode in played)
        if capped and self._has_ended and not self._warned:
            self._warned = True
            log.warning(
                f"{capped} of {len(played)} evaluation episodes were stopped at the cap, "
                f"eval.max_episode_steps={self.settings.cap}, and count with their return so far."
            )
        score = score_of(played, self.is_endless) | {"greedy": self.settings.greedy}
        score |= costs_of(played, self.recipe, self.is_endless)
        if self._agent and self._agent.limits:
            score = with_multipliers(score, self._agent)
            score["greedy"] &= not self._agent.needs_draws
        if self._is_one_episode:  # which stands for as many as were asked for
            score["episodes"] = 1 if self._is_limited else self._wanted
            score |= {"low": score["mean"], "high": score["mean"]} if self._has_ended else {}
        if rated := [rollout for rollout in self._rollouts if rollout.success_rate is not None]:
            successes = sum(round((r.success_rate or 0) * len(r.episodes)) for r in rated)
            score["success_rate"] = successes / len(played)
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
            "budget": self.budget and self.budget.state_dict(),
            "has_ended": self._has_ended,
            "known": [self._is_parallel, self._varies, self._draws, self.fewest_episodes],
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._is_parallel, self._varies, self._draws, self.fewest_episodes = state["known"]
        if self.budget:
            self.budget.load_state_dict(state["budget"])
        self._has_ended = state["has_ended"]

    def close(self) -> None:
        if self._envs:
            self._envs.close()

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Leave the block's episodes out of the budget, and of what the run's scores rest on."""
        budget, fewest, self.budget = self.budget, self.fewest_episodes, None
        try:
            yield
        finally:
            self.budget, self.fewest_episodes = budget, fewest

    def start_afresh(self) -> None:
        """Make a new env, where only a new one would play the same episodes again."""
        if (
            self._envs
            and self.is_stateful
            and self.recipe.only is None
            and not self.recipe.is_costly
        ):
            self._envs.close()
            self._envs = None

    @property
    def episodes(self) -> list[Episode]:
        """The latest, in the order of their seeds. One that is the only one stands for all."""
        played = [episode for rollout in self._rollouts for episode in rollout.episodes]
        return played[:1] * self._wanted if self._is_one_episode else played

    @property
    def is_endless(self) -> bool:
        return not self._has_ended

    @property
    def played(self) -> int:
        return sum(len(rollout.episodes) for rollout in self._rollouts)

    @property
    def _are_alike(self) -> bool:
        checksums = {rollout.checksum for rollout in self._rollouts}
        return len(checksums) == 1 and None not in checksums

    def _affordable(self) -> int:
        left, played = self._wanted - self.played, self.played
        if not (self.budget and self._is_limited and played):
            return 1 if self._is_limited else left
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
        rollout = yield from roll_out(self._envs, player, seed, self.settings.cap, marked)
        self._rollouts.append(rollout)
        self._has_ended |= any(episode.batches is None for episode in rollout.episodes)
        steps = sum(episode.length for episode in rollout.episodes)
        self.steps += steps
        if self.budget:
            self.budget.steps -= steps

    def _while_all_are_one(self, player: Player, seed: int) -> Iterator[Transition]:
        """Play one episode at a time, until one differs or it is plain that none will."""
        marks: list[Any] = []
        while self.played < self._wanted:
            yield from self._round(player, seed + self.played, 1, marked=True)
            marks.append(self._rollouts[-1].marks)
            if marks[-1] != marks[0] or not self._are_alike:
                self._varies = True
                return
            if self._draws == marks[-1][0]:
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
        again = self._rollouts.pop()
        self._is_parallel = again.checksum == self._rollouts[0].checksum and not again.drew_globally
        self.steps -= again.episodes[0].length
