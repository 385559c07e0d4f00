"""What a researcher adds needs no edit in the learner."""

import numpy as np
import pytest
import torch

from softq_torch import UserError, losses
from softq_torch.policies import Bonus
from softq_torch.programs.tape import Tape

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
    from tests.helpers import built_learner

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
