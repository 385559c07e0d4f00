import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch import nn

import softq_torch
from softq_torch import UserError
from softq_torch.config.job import compose_job
from softq_torch.config.overrides import as_arguments
from softq_torch.support import naming
from tests.helpers import stop_at

BRIEF = {
    "total_steps": 40,
    "env": {"num_envs": 2},
    "eval": {"episodes": 1, "max_episode_steps": 5},
    "learner": {"batch_size": 2, "sequence_length": 2, "warmup_steps": 20},
    "log.every_steps": 10,
}
OBSERVATION = np.ones(4, np.float32)


def network_class(activation=nn.Tanh):
    class Net(nn.Sequential):
        def __init__(self, input_shape, num_outputs, width=3, layers=1):
            hidden = [nn.Linear(input_shape[0], width * layers), activation()]
            super().__init__(*hidden, nn.Linear(width * layers, num_outputs))

    return Net


def fit(folder, overrides, callback=None):
    settings = BRIEF | {"hydra": {"run": {"dir": folder}}} | overrides
    return softq_torch.fit(None, settings, callback)


def config_of(overrides):
    return compose_job(as_arguments(overrides)).config()


def test_nested_and_dotted_keys_mix():
    kwargs = {"a": "1", "b": {}, "c": {2: (3, None)}}
    config = config_of({"learner": {"lr": 0.5}, "learner.batch_size": 3, "env": {"kwargs": kwargs}})
    assert (config.learner["lr"], config.learner["batch_size"]) == (0.5, 3)
    assert config.env.kwargs == {"a": "1", "b": {}, "c": {2: [3, None]}}


@pytest.mark.parametrize("form", ["bare", "dotted", "nested"])
def test_a_network_class_can_be_given_in_any_form(form):
    net = network_class()
    overrides = {
        "bare": {"network": net, "network.width": 5},
        "dotted": {"network._target_": net, "network": {"width": 5}},
        "nested": {"network": {"_target_": net, "width": 5}},
    }
    network = config_of(overrides[form]).network
    assert naming.recall(network["_target_"], "network") is net
    assert network["width"] == 5
    assert "layers" not in network  # the default network's null would replace the class's own


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"network": nn.Linear(1, 1)}, "give the class itself, not a Linear object"),
        ({"env": {"kwargs": {"kind": nn.Tanh}}}, "env.kwargs.kind: .* in a factory"),
        ({"learner": {"rl": 1}}, "learner.rl=1"),
    ],
)
def test_what_a_config_cannot_hold_is_refused(overrides, message):
    with pytest.raises(UserError, match=message):
        config_of(overrides)


def test_local_classes_of_one_name_are_told_apart_and_resume_when_given_again(
    tmp_path, monkeypatch
):
    policy, _ = fit(tmp_path, {"network": network_class()}, stop_at(30))
    as_arguments({"network": network_class(nn.ReLU)})
    loaded = softq_torch.load(tmp_path)
    assert any(isinstance(module, nn.Tanh) for module in loaded._agent.modules())
    assert loaded.q_values(OBSERVATION).tolist() == policy.q_values(OBSERVATION).tolist()

    monkeypatch.setattr(naming, "_unimportable", {})  # as in another process
    with pytest.raises(UserError, match=r"inside a function .*fit again"):
        softq_torch.load(tmp_path)
    again = {"resume": tmp_path, "network": network_class(), "total_steps": 60}
    assert softq_torch.fit(None, BRIEF | again)[1]["steps"] >= 60
    with pytest.raises(UserError, match=r"learner\.lr=0\.5 contradicts"):
        softq_torch.fit(None, again | {"learner": {"lr": 0.5}})


def test_a_notebooks_network_with_a_local_wrapper_and_prior(tmp_path, monkeypatch):
    net = type("Cell", (network_class(),), {"__module__": "__main__"})
    monkeypatch.setattr(sys.modules["__main__"], "Cell", net, raising=False)

    class Pay(gym.RewardWrapper):
        def __init__(self, env, amount):
            super().__init__(env)
            self.amount = amount

        def reward(self, reward):
            return self.amount

    def only_right(obs):
        return torch.zeros_like(obs[:, :2]) + torch.tensor([-torch.inf, 0.0])

    wrappers = [gym.wrappers.OrderEnforcing, {"_target_": Pay, "amount": 7}]
    overrides = {"network": net, "prior": only_right, "env.wrappers": wrappers}
    policy, result = fit(tmp_path, overrides | {"env.max_episode_steps": 3})
    assert result["final_eval"]["mean"] == 21
    assert policy.probabilities(OBSERVATION).tolist() == pytest.approx([0, 1])

    monkeypatch.delattr(sys.modules["__main__"], "Cell")
    with pytest.raises(UserError, match="Define or import Cell"):
        softq_torch.load(tmp_path)
