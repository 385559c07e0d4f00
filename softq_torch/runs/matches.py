"""Scoring a game's policy: from each seat against an opponent, or as a team."""

from collections.abc import Generator
from dataclasses import replace
from pathlib import Path

import numpy as np

from softq_torch.agent.acting import Actor
from softq_torch.agent.base import SoftQ
from softq_torch.behaviors.playing import play, play_at_random
from softq_torch.envs.collector import Collector, Transition
from softq_torch.envs.copies.making import make_envs
from softq_torch.envs.games.collector import without_status
from softq_torch.envs.inspection import Inspection
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.errors import UserError
from softq_torch.policies.policy import restore_agent
from softq_torch.runs.checkpoints import read_checkpoint
from softq_torch.runs.dashboard import Dashboard, Monitor
from softq_torch.runs.evaluation import EvaluationSettings, Evaluator
from softq_torch.runs.randomness import seeded_globals
from softq_torch.runs.stop import StopRequest
from softq_torch.spaces.observations import AGENT_NUMBER, Observations
from softq_torch.support import turns

Score = dict[str, float]


class Matches(Evaluator):
    """In self-play a zero-sum return is always 0, so the policy takes one seat at a time.

    The opponent has all other seats, and plays its drawn policy, or with ``None`` at random. A game
    is won by a return above every other agent's. A team's score is the sum of its agents' returns.
    """

    def __init__(
        self,
        recipe: EnvRecipe,
        found: Inspection,
        settings: EvaluationSettings,
        opponent: SoftQ | None,
    ) -> None:
        super().__init__(recipe, found, settings)
        assert found.game is not None
        self.traits, self._opponent = found.game, opponent

    def __call__(
        self, agent: SoftQ | None, seed: int, stop: StopRequest | None = None
    ) -> Score | None:
        return self.against(agent, self._opponent, seed, stop)

    def against(
        self,
        agent: SoftQ | None,
        opponent: SoftQ | None,
        seed: int,
        stop: StopRequest | None = None,
    ) -> Score | None:
        names, is_team = self.specs[0].agents, self.traits.is_team
        count = (
            self.settings.episodes
            if is_team
            else -(-self.settings.episodes // len(names)) * len(names)
        )
        seats, played, self.steps = np.arange(count) % len(names), [], 0
        for first in range(0, count, self.recipe.num_envs):
            own = None if is_team else seats[first : first + self.recipe.num_envs]
            size = min(self.recipe.num_envs, count - first)
            if (returns := self._games(agent, opponent, own, size, seed + first, stop)) is None:
                return None
            played.append(returns)
        returns = np.concatenate(played)
        ours = returns.sum(1) if is_team else returns[np.arange(count), seats]
        score = {"mean": float(ours.mean()), "std": float(ours.std()), "episodes": count}
        if is_team:
            return score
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
        self, agent: SoftQ | None, seed: int, every_episode: bool = True
    ) -> Generator[Transition, None, None]:
        raise UserError("A game's episodes cannot be recorded or filmed. Drop record= and video=.")

    def _games(
        self,
        agent: SoftQ | None,
        opponent: SoftQ | None,
        seats: np.ndarray | None,
        count: int,
        seed: int,
        stop: StopRequest | None,
    ) -> np.ndarray | None:
        """Return each agent's return in a game on each copy, ``[count, agents]``."""
        rng, settings = np.random.default_rng(seed), self.settings
        ours, theirs = (Actor(own, count) if own else None for own in (agent, opponent))

        def act(observations: Observations, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            def moves(actor: Actor | None, greedy: bool, epsilon: float) -> np.ndarray:
                if actor:
                    return play(actor, seen, rng, greedy, epsilon)[0]
                return play_at_random(self.specs, seen, final, rng)[0]

            seen = without_status(observations)
            actions = moves(ours, settings.greedy, settings.epsilon)
            if seats is not None:
                others = seen[AGENT_NUMBER] != seats
                actions[others] = moves(theirs, False, 0.0)[others]
            return actions, np.zeros(count)

        returns = np.zeros((count, len(self.specs[0].agents)))
        with seeded_globals(seed):
            self._envs = self._envs or make_envs(replace(self.recipe, num_envs=1), *self.specs)
            self._envs.use(count)
            collector = Collector(self._envs, seed, once=True)
            while not collector.is_between_episodes:
                turn = collector.step(act)
                returns[np.arange(count), turn.next_observations[AGENT_NUMBER]] += turn.rewards
                self.steps += int(turn.valid.sum())
                turns.offer_turn()
                if stop and stop.requested:
                    return None
        return returns


def against_the_best(matches: Matches, best: Path) -> Monitor:
    """Return a monitor of the policy's games against the best one before it."""

    def monitor(policy: SoftQ, dashboard: Dashboard, steps: int) -> None:
        if best.is_file():
            score = matches.against(policy, restore_agent(read_checkpoint(best)["policy"]), steps)
            assert score is not None
            names = "mean", "wins", "draws", "losses"
            dashboard.scalars({f"against_earlier/{name}": score[name] for name in names}, steps)

    return monitor
