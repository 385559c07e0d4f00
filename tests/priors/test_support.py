import numpy as np
import onnxruntime
import pytest
import torch

from softq_torch.config.job import compose_job
from softq_torch.core.actions import ActionFactors
from softq_torch.core.policy import Percept
from softq_torch.exporting.onnx import export_onnx
from softq_torch.policies.policy import restore_agent
from softq_torch.priors.basic import ClonedPrior
from softq_torch.spaces.actions import ActionSpec
from tests.helpers import checkpoint

STATES = np.eye(2, dtype=np.float32)


@pytest.fixture
def costs(tmp_path):
    """Every step is a cost, so an untried action looks best. Action 1 is in no state's log."""
    np.savez(
        tmp_path / "log.npz",
        observations=STATES[[0, 0, 1, 1]],
        actions=[0, 2, 2, 3],
        rewards=[-9, -5, -9, -5],
        terminals=[1] * 4,
    )
    return "learner=offline", f"dataset={tmp_path / 'log.npz'}"


@pytest.mark.parametrize(
    ("overrides", "possible"),
    [
        (["prior=uniform", "tau=100"], [[1, 0, 1, 1], [1, 0, 1, 1]]),
        (["total_steps=3000", "learner.lr=0.01", "tau=10"], [[1, 0, 1, 0], [0, 0, 1, 1]]),
    ],
)
def test_an_unlogged_action_has_no_chance_in_onnx_either(
    train, costs, tmp_path, overrides, possible
):
    policy, result = train(*costs, *overrides)
    assert [(policy.probabilities(state) > 0).tolist() for state in STATES] == possible
    export_onnx(restore_agent(checkpoint(result["run_dir"])["policy"]), tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    (probabilities,) = session.run(["probabilities"], {session.get_inputs()[0].name: STATES})
    assert (probabilities > 0).tolist() == possible


def test_the_limit_by_state_holds_with_no_temperature(train, costs):
    policy, _ = train(*costs, "tau=0", "total_steps=3000", "learner.lr=0.01")
    assert [policy.act(state) for state in STATES] == [2, 3]


def test_the_threshold_counts_from_the_best_legal_action_and_leaves_the_fit_alone():
    prior = ClonedPrior(lambda _: torch.nn.Identity(), 4, ActionFactors(ActionSpec(np.arange(4))))
    prior.threshold.fill_(0.2)
    logits = torch.tensor([[900.0, 6, 3, 1]]).log().requires_grad_()
    mask = {"action_mask": torch.tensor([[False, True, True, True]])}
    log_prior = prior(Percept(mask, logits, torch.ones(()), torch.ones(())))
    assert log_prior.exp()[0].tolist() == pytest.approx([0, 0.6, 0.3, 0])
    loss = prior.loss(log_prior[None], torch.tensor([[3]]), torch.tensor([[True]]))
    loss.backward()
    assert loss.isfinite()
    assert logits.grad[0].tolist() == pytest.approx([0, 0.6, 0.3, 0.1 - 1])


@pytest.mark.parametrize("order", [1, -1])
def test_the_offline_default_clones_and_a_users_own_choice_wins(order):
    assert compose_job(["learner=offline"]).config().choices["prior"] == "cloned"
    config = compose_job(["learner=offline", "prior=uniform", "tau=0.5"][::order]).config()
    assert (config.prior["_target_"], config.tau) == ("softq_torch.policies.UniformPrior", 0.5)
