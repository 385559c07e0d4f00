"""What a researcher adds needs no edit in the learner."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import softq_torch
from softq_torch import UserError, losses
from softq_torch.learners import LossTerm, ValueHead
from softq_torch.policies import Bonus
from softq_torch.programs.tape import Tape
from softq_torch.tabular import FiniteMDP, MDPEnv
from tests.helpers import ROOT, SHALLOW, built_learner, checkpoint, same_weights, stop_at

CALLS = []


def prefer(fit, action, weight):
    """A supervised term: the policy should take this action."""
    return -weight * (fit.q / fit.unit).log_softmax(-1)[..., action].mean()


@pytest.mark.parametrize("action", [0, 1])
def test_a_loss_term_is_minimised_with_the_td_error(train, action):
    term = f"learner.loss_terms=[{{_target_:{__name__}.prefer,action:{action},weight:100}}]"
    policy, _ = train(term, "total_steps=600", "learner.update_every_steps=4")
    states = np.random.default_rng(0).normal(0, 0.1, (50, 4))
    assert set(policy.act_batch(states)) == {action}


def test_a_loss_term_with_a_wrong_argument_is_refused(train):
    with pytest.raises(UserError, match=r"learner.loss_terms.*action"):
        train(f"learner.loss_terms=[{__name__}.prefer]")


class Speedometer(LossTerm):
    """Owns a network, which learns 3 more than the cart's speed from the agent's features."""

    def __init__(self, make_network, weight):
        super().__init__()
        self.network, self.weight = make_network(1), weight

    def error(self, fit):
        speeds = self.network(fit.estimates.features)[:, 0]
        return (speeds - 3 - fit.observations["obs"][:, 1]).square().mean()

    def forward(self, fit):
        return self.weight * self.error(fit)

    def metrics(self, fit):
        return {"speedometer": self.error(fit).item()}


SPEEDOMETER = f"{{_target_:{__name__}.Speedometer,weight:1000}}"


def test_a_loss_term_trains_weights_of_its_own(train):
    logs, often = [], ("log.every_steps=100", "learner.update_every_steps=4", "total_steps=600")
    train(f"learner.loss_terms=[{SPEEDOMETER}]", *often, callback=logs.append)
    assert logs[-1]["speedometer"] < 0.1 * logs[0]["speedometer"]


class Cost(ValueHead):
    def rewards(self, fit):
        return 1000.0 * fit.steps.actions


def test_a_value_head_learns_the_policys_return_of_another_reward_and_discount():
    rng = np.random.default_rng(1)
    mdp = FiniteMDP.from_arrays(rng.dirichlet(np.ones(4), (4, 2)), rng.normal(size=(4, 2)))
    gym.register("SeamMDP-v0", lambda: MDPEnv(mdp), max_episode_steps=20)
    settings = "env.id=SeamMDP-v0 gamma=0.5 tau=0.5 behavior=uniform total_steps=5000 "
    settings += "learner.batch_size=32 learner.update_every_steps=8 learner.lr=0.005 "
    settings += f"learner.loss_terms=[{{_target_:{__name__}.Cost,gamma:0.8}}] {SHALLOW}"
    with built_learner(*settings.split()) as (learner, parts):
        while learner.steps < 5000:
            learner.advance()
        fit = learner.update.fit(learner.buffer.sample(16, 4, torch.device("cpu")), 1.0)
        learned = learner.update.terms[0].q_values(fit).flatten(0, 1).detach()
        policy = parts.agent.logits({"obs": torch.arange(4)}).softmax(-1).detach().numpy()
    moves = np.zeros((4, 2, 4))
    np.add.at(moves, (*np.indices(mdp.next_states.shape)[:2], mdp.next_states), mdp.probabilities)
    chain = np.einsum("sat,tb->satb", moves, policy).reshape(8, 8)
    exact = np.linalg.solve(np.eye(8) - 0.8 * chain, np.tile([0, 1000.0], 4)).reshape(4, 2)
    assert learned.numpy() == pytest.approx(exact[fit.observations["obs"]], abs=100)
    assert np.abs(exact - [2000, 3000]).max() > 200, "the behaviour's own return would pass"


@pytest.mark.parametrize(
    "task", ["CartPole-v1", "Pendulum-v1", "tests.fixtures.envs:StoredRows-v0"]
)
def test_terms_resume_exactly_and_leave_the_agent_as_it_would_be(train, task):
    head = "{_target_:softq_torch.learners.ValueHead,gamma:0.9}"
    common = f"env.id={task}", "log.every_steps=50"
    settings = *common, f"learner.loss_terms=[{head}]"
    whole, part = (train(*settings, callback=stop)[1]["run_dir"] for stop in (None, stop_at(200)))
    softq_torch.fit(None, {"resume": part})
    [first], [second] = (
        checkpoint(x)["training"]["learner"]["update"]["terms"] for x in (whole, part)
    )
    assert first["count"] > 5
    assert all(torch.equal(first[name], second[name]) for name in first)
    assert same_weights(whole, train(*common)[1]["run_dir"])


def repaid(batch, replay, action):
    """Relabels the rewards, with noise: only this action pays."""
    noise = torch.from_numpy(replay.rng.normal(0, 0.1, batch.valid.shape)).float()
    return batch._replace(
        steps=batch.steps._replace(rewards=(batch.steps.actions == action) + noise)
    )


@pytest.mark.parametrize("action", [0, 1])
@pytest.mark.parametrize("source", ["learner=replay", "learner=offline"])
def test_the_agent_learns_from_the_transformed_batch_and_resumes_exactly(train, source, action):
    settings = [
        source,
        f"learner.batch_transforms=[{{_target_:{__name__}.repaid,action:{action}}}]",
    ]
    settings += ["gamma=0", "log.every_steps=100", "total_steps=1000", "learner.lr=0.005"]
    settings += [
        f"dataset={ROOT}/tests/fixtures/format_1/data.npz",
        "eval.held_out=0",
        "prior=uniform",
    ]
    policy, result = train(*settings)
    assert set(policy.act_batch(np.random.default_rng(0).normal(0, 0.03, (50, 4)))) == {action}
    part = train(*settings, callback=stop_at(500))[1]["run_dir"]
    softq_torch.fit(None, {"resume": part})
    assert same_weights(result["run_dir"], part)


def test_a_transform_with_a_wrong_argument_is_refused(train):
    with pytest.raises(UserError, match=r"learner.batch_transforms.*action"):
        train(f"learner.batch_transforms=[{__name__}.repaid]")


class Towards(Bonus):
    """Pays for a cart that moves one way."""

    notes = {"speed": ((), "float32")}  # noqa: RUF012

    def __init__(self, sign):
        self.sign = sign

    def visit(self, inputs, first):
        return {"speed": inputs[:, 1]}

    def __call__(self, notes):
        return np.exp(self.sign * notes["speed"].clip(-3, 3))


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_explorer_seeks_a_users_bonus(sign):
    bonus = f"behavior.bonus={{_target_:{__name__}.Towards,sign:{sign}}}"
    all_explore = "behavior=directed", "behavior.share_start=1", "behavior.share_end=1"
    with built_learner(*all_explore, bonus, "learner.update_every_steps=8") as (learner, _):
        while learner.steps < 1200:
            learner.advance()
        steps = learner.buffer.read(learner.buffer.head - 100, learner.buffer.head)[1]
    assert np.mean(steps["actions"][steps["valid"]] == (sign > 0)) > 0.75


def counted(q, steps, gamma, tau, log_prior=None):
    CALLS.append(torch.is_grad_enabled())
    return losses.one_step(q, steps, gamma, tau, log_prior)


def test_with_debug_nothing_is_recorded_and_every_update_reaches_the_target(train, monkeypatch):
    monkeypatch.setattr(Tape, "__init__", lambda *_: pytest.fail("a program was recorded"))
    train("debug=true", "experiment=[sparse,memory]")
    CALLS.clear()
    target = f"target._target_={__name__}.counted"
    result = train("debug=true", "compile=true", "target=one_step", target)[1]
    assert sum(CALLS) >= result["updates"] > 5
