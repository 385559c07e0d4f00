"""Who chooses the actions of an evaluation: an agent, a user's rule, or chance."""

import numpy as np

from softq_torch.agent.acting import Actor
from softq_torch.behaviors.playing import play, play_at_random
from softq_torch.core.policy import SoftQ
from softq_torch.envs.collect.collector import Transition
from softq_torch.envs.episodes import Given
from softq_torch.envs.vector.sync import VectorEnv
from softq_torch.policies.rules import Rule
from softq_torch.spaces.observations import Observations

Subject = SoftQ | Rule | None  # None draws evenly from the legal actions
Waiting = np.ndarray | None  # of a game: the copies in which the player has no move to make


class Player:
    """This one plays at random."""

    is_deterministic = False
    plays_in_turn = False  # one episode at a time
    log_chances: np.ndarray | float = 0.0  # of its latest actions

    def begin(self, envs: VectorEnv, rng: np.random.Generator) -> None:
        """Called before an episode starts on each of the envs."""
        self._envs, self._rng = envs, rng

    def act(
        self, observations: Observations, final: np.ndarray, waiting: Waiting = None
    ) -> np.ndarray:
        """Return an action for each env. It is not used where the episode or the turn is over."""
        specs = self._envs.observations, self._envs.actions
        actions, self.log_chances = play_at_random(specs, observations, final, self._rng)
        return actions

    def advance(self, step: Transition) -> None:
        pass


class AgentPlayer(Player):
    def __init__(self, agent: SoftQ, greedy: bool, epsilon: float) -> None:
        self._agent, self._greedy, self._epsilon = agent, greedy, epsilon
        self._actors: dict[int, Actor] = {}
        self.is_deterministic = greedy and not epsilon

    def begin(self, envs: VectorEnv, rng: np.random.Generator) -> None:
        super().begin(envs, rng)
        if envs.count not in self._actors:
            self._actors[envs.count] = Actor(self._agent, envs.count)
        self._actor = self._actors[envs.count]
        self._actor.forget()

    def act(
        self, observations: Observations, final: np.ndarray, waiting: Waiting = None
    ) -> np.ndarray:
        settings = self._rng, self._greedy, self._epsilon
        actions, self.log_chances = play(self._actor, observations, *settings)
        return actions

    def advance(self, step: Transition) -> None:
        self._actor.advance(step.actions, ~step.valid)


class RulePlayer(Player):
    """It sees what the env gave, and the env gets what it returns: nothing is rounded to a grid."""

    plays_in_turn = True  # since a rule may remember, as a PID controller does

    def __init__(self, rule: Rule) -> None:
        self._rule = rule

    def begin(self, envs: VectorEnv, rng: np.random.Generator) -> None:
        super().begin(envs, rng)
        [self._space] = envs.ask("get_attr", "action_space")
        self._rule.reset()

    def act(
        self, observations: Observations, final: np.ndarray, waiting: Waiting = None
    ) -> np.ndarray:
        actions = np.empty(1, object)
        if final[0] or (waiting is not None and waiting[0]):
            actions[0] = Given(None)
            return actions
        [(seen, mask, agent, space)] = self._envs.ask("view")
        env = self._envs.each[0].env if self._rule.guide else None
        action = self._rule.conformed(self._rule(seen, mask, agent, env), space or self._space)
        if self._envs.observations.seats:
            [action] = self._envs.ask("shared_action", action)
        actions[0] = Given(action)
        return actions


def player_of(subject: Subject, greedy: bool, epsilon: float) -> Player:
    if isinstance(subject, Rule):
        return RulePlayer(subject)
    return (
        Player()
        if subject is None
        else AgentPlayer(subject, greedy and not subject.needs_draws, epsilon)
    )
