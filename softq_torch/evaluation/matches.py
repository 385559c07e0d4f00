"""Scoring a game's policy: from each seat against an opponent, or as a team."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from softq_torch.core.policy import SoftQ
from softq_torch.envs.collect.collector import Collector, Transition
from softq_torch.envs.facts import EnvFacts
from softq_torch.envs.games.collector import without_status
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.stop import StopRequest
from softq_torch.envs.vector.making import make_envs
from softq_torch.errors import UserError
from softq_torch.evaluation.action_tally import ActionTally
from softq_torch.evaluation.evaluator import EvaluationSettings, Evaluator
from softq_torch.evaluation.players import Player, Subject, player_of
from softq_torch.evaluation.rollouts import Episode
from softq_torch.evaluation.scores import Score, score_of
from softq_torch.spaces.observations import AGENT_NUMBER, STATUS, Observations
from softq_torch.support import turns
from softq_torch.support.global_streams import seeded_globals


class Matches(Evaluator):
    """In self-play a zero-sum return is always 0, so the policy takes one seat at a time.

    The opponent has all other seats, and plays its drawn policy, or with ``None`` at random. A game
    is won by a return above every other agent's. A team's score is the sum of its agents' returns,
    and that of independent agents their mean.
    """

    def __init__(
        self, recipe: EnvRecipe, found: EnvFacts, settings: EvaluationSettings, opponent: Subject
    ) -> None:
        super().__init__(recipe, found, settings)
        assert found.game is not None
        self._kind, self._opponent, self._has_ended = found.game.kind, opponent, True
        self.is_by_seat = self._kind == "rivals" or opponent is not None
        self._games: list[Episode] = []
        self.round_size = len(self.specs[0].agents) if self.is_by_seat else 1

    def __call__(
        self,
        subject: Subject,
        seed: int,
        stop: StopRequest | None = None,
        episodes: int | None = None,
    ) -> Score | None:
        return self.against(subject, self._opponent, seed, stop, episodes)

    @property
    def episodes(self) -> list[Episode]:
        return self._games

    def against(
        self,
        subject: Subject,
        opponent: Subject,
        seed: int,
        stop: StopRequest | None = None,
        episodes: int | None = None,
    ) -> Score | None:
        names, settings = self.specs[0].agents, self.settings
        count = -(-(episodes or settings.episodes) // self.round_size) * self.round_size
        players = (
            player_of(subject, settings.greedy, settings.epsilon),
            player_of(opponent, False, 0),
        )
        at_once = 1 if any(player.plays_in_turn for player in players) else self.recipe.num_envs
        seats, played = np.arange(count) % len(names), []
        self._games, self.steps, self.actions_taken = [], 0, ActionTally(self.specs[1])
        for first in range(0, count, at_once):
            own = seats[first : first + at_once]
            if (returns := self._round_of_games(*players, own, seed + first, stop)) is None:
                return None
            played.append(returns)
        score = score_of(self._games) | {"greedy": settings.greedy}
        if not self.is_by_seat:
            return score
        returns, ours = np.concatenate(played), np.array([game.total for game in self._games])
        leads = ours - np.where(np.arange(len(names)) == seats[:, None], -np.inf, returns).max(1)
        shares = {"wins": leads > 0, "draws": leads == 0, "losses": leads < 0}
        score |= {name: float(games.mean()) for name, games in shares.items()}
        return score | {
            f"mean_as_{name}": float(ours[seats == n].mean()) for n, name in enumerate(names)
        }

    def other_way(self, agent: SoftQ, seed: int, stop: StopRequest) -> Score | None:
        """A better score of the greedy policy against one opponent is no reason to play it."""
        return None

    def playing(
        self, subject: Subject, seed: int, every_episode: bool = True, episodes: int | None = None
    ) -> Generator[Transition, None, None]:
        raise UserError("A game's episodes cannot be recorded or filmed. Drop record= and video=.")

    def _round_of_games(
        self, ours: Player, theirs: Player, seats: np.ndarray, seed: int, stop: StopRequest | None
    ) -> np.ndarray | None:
        """Play a game on each copy, and return each agent's return, ``[games, agents]``."""
        count, by_seat, rng = len(seats), self.is_by_seat, np.random.default_rng(seed)

        def act(observations: Observations, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            seen, has_left = without_status(observations), observations[STATUS] > 0
            others = (seen[AGENT_NUMBER] != seats) & by_seat
            actions = ours.act(seen, final, has_left | others)
            if actions.dtype != object:
                self.actions_taken.add(actions[~(final | has_left | others)])
            if by_seat:
                replies = theirs.act(seen, final, has_left | ~others)
                if object in (actions.dtype, replies.dtype):  # a rule plays, so there is one game
                    return replies if others[0] else actions, np.zeros(count)
                actions[others] = replies[others]
            return actions, np.zeros(count)

        returns, lengths = np.zeros((count, len(self.specs[0].agents))), np.zeros(count, int)
        with seeded_globals(seed):
            self._envs = self._envs or make_envs(replace(self.recipe, num_envs=1), *self.specs)
            self._envs.use(count)
            for player in ours, theirs:
                player.begin(self._envs, rng)
            collector = Collector(self._envs, seed, once=True)
            while not collector.is_between_episodes:
                turn = collector.step(act)
                returns[np.arange(count), turn.next_observations[AGENT_NUMBER]] += turn.rewards
                lengths += turn.valid
                turns.offer_turn()
                if stop and stop.requested:
                    return None
        totals = returns[np.arange(count), seats] if by_seat else returns.mean(1)
        totals = returns.sum(1) if self._kind == "team" and not by_seat else totals
        infos = self._envs.ask("info_sums") if self.recipe.sums_info else [{}] * count
        self._games += map(Episode, totals.tolist(), lengths.tolist(), infos)
        self.steps += int(lengths.sum())
        return returns
