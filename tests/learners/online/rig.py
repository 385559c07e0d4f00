"""Real agents and learners, built with no run around them."""

import numpy as np
import torch
from gymnasium import spaces

from softq_torch.agent.building import FORM, build_agent
from softq_torch.core.policy import Temperature
from softq_torch.core.update import Objective
from softq_torch.envs.collect.collector import Collector
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.vector.sync import VectorEnv
from softq_torch.learners import OnlineLearner
from softq_torch.learners.base import Components
from softq_torch.policies import Uniform
from softq_torch.spaces.action_spaces import actions_of
from softq_torch.spaces.observations import ObservationSpec
from softq_torch.tabular import FiniteMDP

PRIOR = np.array([0.5, 0.3, 0.2])
TABLE = {"_target_": "softq_torch.networks.Table"}
TILES = {"_target_": "softq_torch.networks.TileCoding", "tilings": 4, "tiles": 2, "bounds": None}
MLP = {"_target_": "softq_torch.networks.MLP", "hidden_sizes": [8]}
SMOOTH = {"_target_": "tests.learners.online.rig.Smooth"}


class Smooth(torch.nn.Sequential):
    """A user's own network, which also runs in float64."""

    def __init__(self, input_shape, num_outputs):
        layers = torch.nn.Linear(*input_shape, 8), torch.nn.Tanh(), torch.nn.Linear(8, num_outputs)
        super().__init__(*layers)


def small_mdp():
    """Three states and a terminal one. Costs make a start at 0 optimistic, so that all explore."""
    rng = np.random.default_rng(3)
    transitions = rng.dirichlet([3, 3, 3, 1], (4, 3))
    return FiniteMDP.from_arrays(transitions, -rng.random((4, 3)), terminal=np.arange(4) == 3)


def make_agent(space, network, tau, prior=PRIOR):
    plain = {"head": "plain", "normalize_observations": False, "scale_values": False}
    torch.manual_seed(0)
    agent = build_agent(
        {
            **FORM,
            "support": None,
            "observations": ObservationSpec.from_space(space).to_dict(),
            "actions": actions_of(spaces.Discrete(len(prior)), None, "").to_dict(),
            "network": network | plain,
            "prior": {"_target_": "softq_torch.policies.FixedPrior", "probs": list(prior)},
        }
    )
    agent.tau.fill_(tau)
    return agent


def make_learner(factory, target, gamma, tau, behavior=Uniform, num_envs=1, network=TABLE, **keys):
    agent = make_agent(factory().observation_space, network, tau)
    recipe = EnvRecipe("test", num_envs=num_envs, factory=factory)
    collector = Collector(VectorEnv(recipe, agent.observations, agent.actions), seed=0)
    parts = Components(
        agent, collector, behavior(seed=0), Objective(target, gamma), Temperature(), 10**9, seed=0
    )
    defaults = {"lr": 1.0, "visit_decay": 0.0, "kappa": 2.0, "average_rate": 1.0}
    return OnlineLearner(parts, **defaults | {"true_online": False, "printed_rule": False} | keys)


def train(learner, steps):
    while learner.steps < steps:
        learner.advance()
    return learner
