import shutil
import sys

import numpy as np
import pytest
import torch

import softq_torch
from softq_torch import UserError
from softq_torch.losses import boltzmann_policy
from softq_torch.policies import TracedPrior
from tests.helpers import built_learner

OBSERVATION = np.array([0.1, -0.2, 0.03, 0.4], np.float32)


def test_the_policy_is_the_boltzmann_policy_of_its_q_values_and_the_given_tau(train):
    policy, _ = train("prior=fixed", "prior.probs=[1,3]", "tau=0.37")
    q, log_prior = torch.tensor(policy.q_values(OBSERVATION)), torch.tensor([0.25, 0.75]).log()
    expected = boltzmann_policy(q, 0.37, log_prior).numpy()
    assert policy.probabilities(OBSERVATION) == pytest.approx(expected, abs=1e-5)


def test_a_mask_overrules_a_prior_that_allows_no_legal_action(train):
    policy, _ = train("prior=fixed", "prior.probs=[1,0]")
    assert policy.probabilities(OBSERVATION).tolist() == [1, 0]
    assert policy.act(OBSERVATION, mask=[0, 1]) == 1


def test_a_checkpoint_prior_is_the_earlier_policy_and_outlives_it(train):
    earlier, source = train("tau=0.5", "learner.lr=0.01", "prior=fixed", "prior.probs=[1,9]")
    overrides = "prior=checkpoint", f"prior.path={source['run_dir']}", "prior.floor=0.1"
    result = train(*overrides, "tau=1e4", "seed=1")[1]
    with pytest.raises(UserError, match=r"is for obs \[4\] and 2 actions"):
        train(*overrides, "env.id=Acrobot-v1")
    shutil.rmtree(source["run_dir"])
    later, _ = softq_torch.fit(overrides={"resume": result["run_dir"], "total_steps": 400})
    expected = 0.9 * earlier.probabilities(OBSERVATION) + 0.05
    assert abs(expected[0] - 0.5) > 0.02
    assert later.probabilities(OBSERVATION) == pytest.approx(expected, abs=1e-3)


def test_a_users_prior_outlives_its_source_file(train, tmp_path, monkeypatch):
    (tmp_path / "my_prior.py").write_text(
        "import torch\n"
        "class Mine(torch.nn.Module):\n"
        "    def __init__(self, num_actions, gain):\n"
        "        super().__init__()\n"
        "        self.weights = torch.nn.Parameter(gain * torch.eye(4)[:, :num_actions])\n"
        "    def forward(self, obs):\n"
        "        bonus = torch.zeros(obs.shape[0], 2)\n"
        "        bonus[:, 1] = (obs[:, 3] > 0).float()\n"
        "        return obs @ self.weights + bonus\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    result = train("prior._target_=my_prior.Mine", "prior.gain=5", "tau=1e4")[1]
    (tmp_path / "my_prior.py").unlink()
    del sys.modules["my_prior"]
    policy, _ = softq_torch.fit(overrides={"resume": result["run_dir"], "total_steps": 400})
    expected = torch.tensor([0.5, -1.0 + 1]).softmax(0).numpy()
    assert policy.probabilities(OBSERVATION) == pytest.approx(expected, abs=1e-3)


def test_a_prior_that_cannot_be_recorded_is_refused_with_the_remedy(train):
    with pytest.raises(UserError, match=r"torch\.where"):
        train("prior._target_=tests.toys.branching")


@pytest.mark.parametrize("name", ["from_file.default", "system", "__class__.__init__"])
def test_a_stored_prior_can_name_only_tensor_operations(name):
    with pytest.raises(UserError, match="cannot use"):
        TracedPrior([], [], [[name, [], {}]], 0)


def test_the_trailing_prior_catches_up_with_the_policy_without_moving_it():
    with built_learner("prior=ema", "prior.rate=0.5", "prior.floor=0.02", "tau=0.01") as (_, parts):
        agent, observations = parts.agent, {"obs": torch.tensor(OBSERVATION)[None]}

        def policy_and_prior():
            q, log_prior = agent(observations)
            return boltzmann_policy(q, agent.tau, log_prior), log_prior.exp()

        with torch.no_grad():
            least_likely = policy_and_prior()[0].argmin()
            list(agent.network.parameters())[-1][least_likely] += 0.1
        policy, prior = policy_and_prior()
        assert (policy - prior).abs().max() > 0.1
        for _ in range(20):
            agent.prior.follow(agent.network)
        later_policy, later_prior = policy_and_prior()
        assert torch.allclose(later_policy, policy, atol=1e-4)
        assert torch.allclose(later_prior, 0.98 * policy + 0.01, atol=1e-4)


def test_an_action_that_the_trailing_prior_makes_rare_keeps_a_plain_q(train):
    """Its output stands for Q + τ·log πd, which lies far out in the output map's tail."""
    agent = train("prior=ema", "tau=5")[0]._agent
    for network in agent.network, agent.prior.network:
        network.mlp.output.weight.zero_()
        network.mlp.output.bias.copy_(torch.tensor([0, -10 / agent.scale.gains[0]]))
    agent.scale.steepness.fill_(2)
    q, _ = agent({"obs": torch.zeros(1, 4)})
    assert q[0, 1].item() == pytest.approx(q[0, 0].item(), abs=0.3)
