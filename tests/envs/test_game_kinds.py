"""Teams, rivals and neighbours, as their authors wrote them."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import softq_torch
from softq_torch.envs.games.turns import Turns
from softq_torch.envs.recipe import FACTORY_ID, EnvRecipe
from softq_torch.plan.inspection import inspect_env
from tests.helpers import same_weights, stop_at

LEARNS = "env.num_envs=8", "learner.batch_size=16", "learner.update_every_steps=16"
LEARNS += "total_steps=2500", "eval.episodes=40"


class Cues:
    """Two rounds, in which each agent should name its own cue. It has only what a game needs."""

    possible_agents = ("ann", "bob")

    def __init__(self, pay="own"):
        self.pay = pay

    def observation_space(self, agent):
        return spaces.Discrete(3)

    action_space = observation_space

    def reset(self, seed=None):
        self.agents, self.round, self.rng = (
            list(self.possible_agents),
            0,
            np.random.default_rng(seed),
        )
        return self.deal(), {"common": {}}

    def deal(self):
        self.cues = {agent: self.rng.integers(3) for agent in self.possible_agents}
        return dict(self.cues)

    def hit(self, agent, action):
        return float(action == self.cues[agent])

    def step(self, actions):
        ann, bob = (self.hit(agent, actions[agent]) for agent in self.agents)
        shock, self.round = 3 * self.rng.normal(), self.round + 1
        rewards = {
            "own": (ann, bob),
            "shared": (ann * bob, ann * bob),
            "duel": (ann - bob, bob - ann),
            "market": (shock + ann - bob, shock + bob - ann),
            "never": (0, 0),
        }[self.pay]
        ends = dict.fromkeys(self.agents, self.round == 2)
        self.agents = [] if self.round == 2 else self.agents
        return self.deal(), dict(zip(self.possible_agents, rewards, strict=True)), ends, {}, {}


@pytest.mark.parametrize(
    ("pay", "kind"),
    [("shared", "team"), ("duel", "rivals"), ("own", None), ("market", None), ("never", None)],
)
def test_only_equal_or_cancelling_rewards_leave_no_doubt_of_the_kind(train, pay, kind):
    game = inspect_env(EnvRecipe(FACTORY_ID, factory=partial(Cues, pay))).game
    assert (game.kind if game.is_sure else None) == kind
    warnings = train(f"env.kwargs.pay={pay}", "total_steps=20", env=Cues)[1]["warnings"]
    assert any("game.kind" in text for text in warnings) == (kind is None)


@pytest.mark.parametrize(("kind", "score", "q"), [("independent", 2, 1.0), ("team", 4, 0.5)])
def test_a_team_learns_its_joint_return_and_independent_agents_their_own(train, kind, score, q):
    policy, result = train(
        *LEARNS, f"game.kind={kind}", "gamma=0", "behavior=uniform", "total_steps=5000", env=Cues
    )
    assert (result["final_eval"]["mean"], result["warnings"]) == (score, [])
    values = policy.q_values(0, agent="ann")
    assert values[0] - values[1:].mean() == pytest.approx(q, abs=0.15)


class Unlike(Cues):
    def __init__(self, bobs):
        super().__init__()
        self.bobs = bobs

    def observation_space(self, agent):
        return spaces.Discrete(3) if agent == "ann" else spaces.Box(0, 2, (1,))

    def action_space(self, agent):
        return spaces.Discrete(3) if agent == "ann" else self.bobs

    def deal(self):
        return super().deal() | {"bob": np.float32([self.cues["bob"]])}

    def hit(self, agent, action):
        assert action in self.action_space(agent)
        return super().hit(agent, action) if agent == "ann" else float(np.sum(action) > 5.5)


@pytest.mark.parametrize("bobs", [spaces.Discrete(2, start=5), spaces.Box(4, 7, (1,))])
def test_agents_may_have_unlike_spaces(train, bobs):
    game = partial(Unlike, bobs)
    policy, result = train(*LEARNS, "game.kind=independent", env=game)
    assert result["final_eval"]["mean"] == 2
    ann, bob = policy.act_batch([2, [1.0]], agent=["ann", "bob"])
    assert (ann, bob in bobs, np.sum(bob) > 5.5) == (2, True, True)
    rule = lambda obs, agent: obs if agent == "ann" else 6  # noqa: E731
    assert softq_torch.compare(policy, rule, env=game, episodes=4)["difference"] == 0


class Robots(gym.Env):
    observation_space = action_space = spaces.Tuple([spaces.Discrete(3)] * 2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cues = tuple(self.np_random.integers(3, size=2))
        return self.cues, {}

    def step(self, actions):
        return self.cues, np.equal(actions, self.cues).tolist(), True, False, {"fuel": 1}


def test_a_gymnasium_env_with_a_list_of_rewards_is_a_game(train):
    policy, result = train(*LEARNS, env=Robots)
    assert (result["final_eval"]["mean"], policy.act(2, agent=1)) == (2, 2)
    found = softq_torch.compare(policy, lambda obs: obs, env=Robots, episodes=2)
    assert found["info"]["fuel"]["mean"] == 1


class Duel(Cues):
    """Both see one cue, and the number after the other's wins."""

    def deal(self):
        return dict.fromkeys(self.possible_agents, super().deal()["ann"])

    def step(self, actions):
        lead = (0, 1, -1)[(actions["ann"] - actions["bob"]) % 3]
        seen, _, *rest = super().step(actions)
        return seen, {"ann": lead, "bob": -lead}, *rest


def parrot(obs):
    return obs


def test_a_policy_is_trained_against_a_function_and_then_against_that_run(train):
    _, first = train(*LEARNS, f"game.opponent={__name__}.parrot", env=Duel)
    assert first["final_eval"]["wins"] == 1
    against = *LEARNS, f"game.opponent={first['run_dir']}", "log.every_steps=500"
    policy, whole = train(*against, env=Duel)
    assert [policy.act(cue, agent="bob") for cue in range(3)] == [2, 0, 1]
    part = train(*against, env=Duel, callback=stop_at(1000))[1]
    softq_torch.fit(Duel, {"resume": part["run_dir"]})
    assert same_weights(whole["run_dir"], part["run_dir"])


def test_a_leaving_agent_has_its_last_reward_and_a_truncated_one_its_last_mask():
    class Parting(Cues):
        def step(self, actions):
            self.agents, masks = [], {"ann": {"action_mask": [1, 0, 1]}}
            return {"ann": 0}, {"ann": 1, "bob": 10}, {"bob": True}, {"ann": True}, masks

    (game := Turns(Parting())).reset(seed=0)
    shown = [game.step(0) for _ in range(3)][1:]
    assert [(seen["agent"], reward, is_over) for seen, reward, is_over, *_ in shown] == [
        (0, 1, False),
        (1, 10, True),
    ]
    assert shown[0][-1]["action_mask"] == [1, 0, 1]
