import json
from contextlib import closing
from typing import ClassVar

import numpy as np
import onnxruntime
import pettingzoo
import pytest
from gymnasium import spaces
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.test import api_test, parallel_api_test

import softq_torch
from softq_torch import UserError
from softq_torch.envs.games.collector import GameCollector
from softq_torch.envs.recipe import FACTORY_ID, EnvRecipe
from softq_torch.envs.vector.making import make_envs
from softq_torch.evaluate import EvaluateArguments, evaluate
from softq_torch.exporting.onnx import export_onnx
from softq_torch.plan.inspection import inspect_env
from tests.helpers import SHALLOW, plain_score, same_weights, stop_at

TICTACTOE = "env.id=tictactoe_v3"
FULL = "env.num_envs=8", "learner.batch_size=16", "learner.update_every_steps=16"
CLOCK, TWO = spaces.Box(0, 9, (1,)), spaces.Discrete(2)


class Script(AECEnv):
    """Each turn: who moves, what that pays to whom, who joins, and who then leaves and how."""

    metadata: ClassVar = {"name": "script"}
    possible_agents: ClassVar = ["a", "b", "c"]
    TURNS = (
        ("a", {"b": 100}, "", {}),  # b has not moved yet, so this belongs to no step
        ("b", {"a": 1}, "", {}),
        ("b", {"a": 2, "b": 10}, "c", {}),
        ("a", {}, "", {}),
        ("c", {"b": 20, "a": 4}, "", {"b": "terminations"}),
        ("c", {"a": 8, "c": 7}, "", {"a": "terminations", "c": "truncations"}),
    )

    def observation_space(self, agent):
        return CLOCK

    def action_space(self, agent):
        return TWO

    def observe(self, agent):
        return np.float32([self.turn])

    def reset(self, seed=None, options=None):
        self.turn, self.agents, self.agent_selection = 0, [], "a"
        self.rewards, self._cumulative_rewards, self.infos = {}, {}, {}
        self.terminations, self.truncations = {}, {}
        self.join("ab")

    def join(self, agents):
        for agent in agents:
            self.agents.append(agent)
            self.rewards[agent] = self._cumulative_rewards[agent] = 0
            self.terminations[agent] = self.truncations[agent] = False
            self.infos[agent] = {}

    def step(self, action):
        if self.terminations[self.agent_selection] or self.truncations[self.agent_selection]:
            return self._was_dead_step(action)
        mover, pay, joining, leaving = self.TURNS[self.turn]
        self.join(joining)
        self._cumulative_rewards[mover] = 0
        self.rewards = {agent: pay.get(agent, 0) for agent in self.agents}
        self._accumulate_rewards()
        for agent, how in leaving.items():
            getattr(self, how)[agent] = True
        self.turn += 1
        self.agent_selection = self.TURNS[min(self.turn, 5)][0]
        return self._deads_step_first() and None


class Pennies(ParallelEnv):
    """One round. Matching heads pays the first agent 3, so both show heads a third of the time.

    As a team, both are paid for showing different sides.
    """

    metadata: ClassVar = {"name": "pennies"}
    possible_agents: ClassVar = ["even", "odd"]
    render_mode = None
    observation_space, action_space = Script.observation_space, Script.action_space

    def __init__(self, team=False):
        self.team = team

    def reset(self, seed=None, options=None):
        self.agents = list(self.possible_agents)
        return self.each(np.float32([0])), self.each({})

    def each(self, value):
        return dict.fromkeys(self.possible_agents, value)

    def step(self, actions):
        pay, self.agents = [[3, -1], [-1, 1]][actions["even"]][actions["odd"]], []
        rewards = self.each(float(pay < 0)) if self.team else {"even": pay, "odd": -pay}
        return self.each(np.float32([1])), rewards, self.each(True), self.each(False), self.each({})


@pytest.mark.filterwarnings("ignore")
def test_the_games_here_keep_to_pettingzoos_api():
    api_test(Script(), num_cycles=20)
    parallel_api_test(Pennies(), num_cycles=5)


def test_each_agent_gets_its_own_steps():
    recipe = EnvRecipe(FACTORY_ID, factory=Script)
    with closing(make_envs(recipe, *inspect_env(recipe).specs)) as envs:
        collector, seen = GameCollector(envs, 0), []
        while collector.steps < 6:
            step = collector.step(
                lambda given, _: (np.int64(given["obs.seen"][:, 0] % 2), np.zeros(1))
            )
            if step.valid[0]:
                agents = (
                    x["obs.agent"].item() for x in (step.observations, step.next_observations)
                )
                times = (x["obs.seen"].item() for x in (step.observations, step.next_observations))
                outcome = step.actions, step.rewards, step.terminated, step.truncated
                seen.append((*agents, *times, *(x.item() for x in outcome)))
    assert seen == [
        (1, 1, 1, 2, 1, 0, False, False),
        (1, 1, 2, 5, 0, 30, True, False),
        (0, 0, 0, 3, 0, 3, False, False),
        (0, 0, 3, 6, 1, 12, True, False),
        (2, 2, 4, 5, 0, 0, False, False),
        (2, 2, 5, 6, 1, 7, False, True),
    ]


def test_rivals_settle_at_the_mixed_equilibrium_and_are_told_to_draw(train, capsys):
    policy, result = train(
        *FULL,
        "total_steps=16000",
        "prior.rate=0.01",
        "prior=ema",
        "learner.buffer_size=1000",
        env=Pennies(),
    )
    assert "Play the drawn policy" in capsys.readouterr().out
    for agent in Pennies.possible_agents:
        assert policy.probabilities([0], agent=agent)[0] == pytest.approx(1 / 3, abs=0.08)
    assert {"wins", "draws", "losses", "mean_as_odd"} <= result["final_eval"].keys()
    with pytest.raises(ValueError, match="one of even, odd"):
        policy.act([0])


def test_a_team_has_its_joint_return_and_its_agents_can_differ(train, capsys):
    policy, result = train(*FULL, "total_steps=2000", "env.kwargs.team=true", env=Pennies)
    assert "a team" in capsys.readouterr().out
    assert plain_score(result["final_eval"]) == {"mean": 2, "std": 0, "episodes": 2}
    assert set(policy.act_batch([[0], [0]], agent=["even", "odd"])) == {0, 1}


@pytest.mark.filterwarnings("ignore")
def test_a_game_resumes_exactly_meets_an_opponent_and_exports(train, tmp_path, capsys):
    task = TICTACTOE, SHALLOW, "eval.every_steps=100", "log.csv=true"
    policy, whole = train(*task)
    assert "Play the greedy policy" in capsys.readouterr().out
    part = train(
        *task, "log.every_steps=50", "env.vectorization=subprocess", callback=stop_at(150)
    )[1]
    softq_torch.fit(None, {"resume": part["run_dir"]})
    assert same_weights(whole["run_dir"], part["run_dir"])
    logged = (tmp_path / "run0/progress.csv").read_text()
    assert "against_earlier/wins" in logged
    assert "eval/losses" in logged
    evaluate(EvaluateArguments(run=whole["run_dir"], opponent=part["run_dir"], episodes=6))
    score = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert score["mean"] == pytest.approx(score["wins"] - score["losses"])

    export_onnx(policy._agent, tmp_path / "policy.onnx")
    game = pettingzoo.make("aec", "classic/tictactoe-v3")
    game.reset()
    game.step(4)
    seen = game.last()[0]
    given = {"obs.agent": [1], "obs.seen.observation": np.float32([seen["observation"]])}
    given["action_mask"] = seen["action_mask"][None] > 0
    action, q, *_ = onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(None, given)
    assert action == policy.act(seen, agent="player_2") != 4
    assert q[0] == pytest.approx(policy.q_values(seen, agent="player_2"), abs=1e-4)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["game.kind=team"], "for a game of several agents"),
        ([TICTACTOE, "network.memory=true"], "cannot follow the agents"),
        ([TICTACTOE, "env.frame_stack=2"], "cannot be trained with env.frame_stack"),
        ([TICTACTOE, "eval.opponent=nobody"], "neither a run's folder nor"),
        (["env.id=classic/tictactoo-v3"], "Did you mean classic/tictactoe-v3"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(train, tmp_path, overrides, message):
    with pytest.raises(UserError, match=message):
        train(*overrides)
    assert not list(tmp_path.iterdir())
