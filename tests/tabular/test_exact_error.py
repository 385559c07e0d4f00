from dataclasses import replace

import gymnasium as gym
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from softq_torch.core.update import Objective
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.losses.targets import one_step
from softq_torch.runs.dashboard import Dashboard
from softq_torch.runs.monitors import exact_error_monitors
from softq_torch.tabular import FiniteMDP, MDPEnv, soft_value_iteration
from tests.learners.online import rig

MDP = FiniteMDP.from_arrays([[[1.0]] * 3], [[0, 0.5, 4]])
RECIPE = EnvRecipe("test", factory=lambda: MDPEnv(MDP))


def agent_at(mdp, tau):
    agent = rig.make_agent(gym.spaces.Discrete(1), rig.TABLE, tau)
    agent.network.weight.data.copy_(torch.tensor(soft_value_iteration(mdp, 0.5, tau, rig.PRIOR)))
    return agent


def logged_errors(folder, recipe, gamma, agents):
    (monitor,) = exact_error_monitors(recipe, agents[0], Objective(one_step, gamma))
    dashboard = Dashboard(folder, {"choices": {}, "seed": 0}, 0, None)
    for step, agent in enumerate(agents, start=1):
        monitor(agent, dashboard, step)
    dashboard.close()
    return [
        event.value for event in EventAccumulator(str(folder)).Reload().Scalars("exact/max_error")
    ]


def test_the_optimum_follows_the_temperature(tmp_path):
    stale = agent_at(MDP, 0.1)
    stale.tau.fill_(2.0)
    cold, wrong, hot = logged_errors(
        tmp_path, RECIPE, 0.5, [agent_at(MDP, 0.1), stale, agent_at(MDP, 2.0)]
    )
    assert max(cold, hot) < 1e-5 < 1 < wrong


def test_clipped_rewards_have_their_own_optimum(tmp_path):
    agent = agent_at(replace(MDP, rewards=MDP.rewards.clip(-1, 1)), 0.1)
    assert logged_errors(tmp_path, replace(RECIPE, clip_rewards=True), 0.5, [agent])[0] < 1e-5


@pytest.mark.parametrize(
    "recipe",
    [
        EnvRecipe("CartPole-v1"),
        EnvRecipe("Blackjack-v1"),
        replace(RECIPE, wrappers=["gymnasium.wrappers.NormalizeReward"]),
    ],
)
def test_an_env_that_is_not_its_table_has_no_monitor(recipe):
    agent = rig.make_agent(recipe.make().observation_space, rig.MLP, 0.1)
    assert exact_error_monitors(recipe, agent, Objective(one_step, 0.9)) == []
