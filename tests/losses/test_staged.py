"""A row for each stage, against the list of all combinations."""

from functools import partial

import numpy as np
import pytest
import torch
import yaml
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

from softq_torch import losses
from softq_torch.agent.acting import shown, walk, with_every_action
from softq_torch.agent.building import FORM, build_agent
from softq_torch.config.keys import CONF_DIR
from softq_torch.losses import Steps
from softq_torch.plan.actions import TARGETS_OF_THE_KL
from softq_torch.spaces.action_spaces import actions_of
from softq_torch.spaces.observations import MASK, ObservationSpec
from softq_torch.spaces.stages import Stages

SPACE = spaces.Dict(amount=spaces.Box(-3, 15, (1,), np.int64), kind=spaces.Discrete(3))
COMBINATIONS = torch.cartesian_prod(torch.arange(19), torch.arange(3))
TARGETS = [yaml.safe_load(path.read_text()) for path in sorted((CONF_DIR / "target").iterdir())]
TAU, STATES = 0.4, (7, 5)
draw = partial(torch.rand, generator=torch.Generator().manual_seed(0))


def staged_agent(state_value="soft"):
    torch.manual_seed(0)
    settings = {"head": "auto", "normalize_observations": True, "scale_values": True}
    agent = build_agent(
        {
            "observations": ObservationSpec.from_space(spaces.Box(0, 1, (2,)), True).to_dict(),
            "actions": actions_of(SPACE, None, "").staged.to_dict(),
            "network": {"_target_": "softq_torch.networks.MLP", "hidden_sizes": [8], **settings},
            "prior": {"_target_": "softq_torch.policies.FixedPrior", "probs": range(1, 23)},
            "support": None,
            "state_value": state_value,
            **FORM,
        }
    ).requires_grad_(False)
    for weights in agent.parameters():
        weights.normal_(0, 0.3)
    agent.tau.fill_(TAU)
    return agent


@pytest.fixture(scope="module")
def states():
    draw = partial(torch.rand, generator=torch.Generator().manual_seed(2))
    mask = draw(35, 22) < 0.7
    mask[:, [4, 20]] = True
    return {"obs": draw(35, 2), MASK: mask}


def joint_prior(states):
    flat = (torch.arange(1, 23) * states[MASK]).log()
    return flat[:, COMBINATIONS[:, 0]] + flat[:, 19 + COMBINATIONS[:, 1]]


def test_v_and_the_policy_are_those_of_the_listed_q(states):
    agent, prior = staged_agent(), joint_prior(states)
    q, logits = shown(agent, states)
    q = q.masked_fill(prior.isneginf(), 0)
    assert torch.allclose(logits.exp(), losses.boltzmann_policy(q, TAU, prior), atol=1e-5)
    rows, log_prior = agent(states)
    own = losses.soft_value(rows, TAU, log_prior).sum(-1)
    assert torch.allclose(own, losses.soft_value(q, TAU, prior), atol=1e-5)
    grid = shown(agent, states | {MASK: states[MASK] | True})[0].view(35, 19, 3)
    gaps = grid[..., 0] - grid[..., 1]
    assert (gaps.std(1) > 0.01).all(), "the dimensions are valued apart"


def test_where_the_kl_is_given_back_v_is_the_mean_of_q(states):
    agent = staged_agent(state_value="expected")
    q, logits = shown(agent, states)
    estimates = agent.estimate(states)
    own = (losses.soft_value(estimates.q, TAU, estimates.log_prior) + TAU * estimates.kl).sum(-1)
    assert torch.allclose(own, (q * logits.exp()).sum(-1), atol=1e-5)


def test_a_walk_with_gumbel_noise_draws_from_the_policy(states):
    agent, count = staged_agent(), 40_000
    same = {name: x[:1].expand(count, -1) for name, x in states.items()}
    digits, _ = walk(agent, same, -(-draw(count, *agent.factors.shape).log()).log())
    amounts, kinds = agent.factors.indices(digits).T
    shares = torch.bincount(3 * amounts + kinds, minlength=57) / count
    wanted = shown(agent, {name: x[:1] for name, x in states.items()})[1][0].exp()
    assert torch.allclose(shares, wanted, atol=0.01)
    assert not shares[wanted == 0].any()


@pytest.mark.parametrize("settings", TARGETS, ids=lambda settings: settings["_target_"][19:])
def test_a_target_is_the_joint_one_unless_it_is_refused(states, settings):
    agent, prior = staged_agent(), joint_prior(states)
    name, own = settings["_target_"][19:], {k: v for k, v in settings.items() if k != "_target_"}
    target = partial(getattr(losses, name), gamma=0.9, tau=TAU, **own)
    draw = partial(torch.rand, generator=torch.Generator().manual_seed(1))
    numbers = (draw(35, 57) * shown(agent, states)[1].exp() ** 0.2).argmax(-1).view(STATES)[:-1]
    joint = Steps(numbers, draw(6, 5), draw(6, 5) < 0.15, draw(6, 5) < 0.15, -3 - draw(6, 5))
    q = shown(agent, states)[0].masked_fill(prior.isneginf(), 0)
    wanted = target(q.unflatten(0, STATES), joint, log_prior=prior.unflatten(0, STATES))

    along, steps = agent.factors.along(states, joint._replace(actions=COMBINATIONS[numbers]))
    rows, log_prior = (x.unflatten(0, STATES) for x in agent(along))
    is_the_same = torch.allclose(target(rows, steps, log_prior=log_prior), wanted, atol=1e-3)
    assert is_the_same == (name not in (*TARGETS_OF_THE_KL, "n_step", "lambda_return"))


def test_the_stages_kl_is_the_whole_policys_on_average(states):
    """The on-policy targets take it from one action's stages."""
    agent, prior = staged_agent(), joint_prior(states)
    q, logits = shown(agent, states)
    own = agent.estimate(with_every_action(agent.factors, states)).kl.sum(-1).view(35, 57)
    whole = losses.kl_to_prior(q.masked_fill(prior.isneginf(), 0), TAU, prior)
    assert torch.allclose((own * logits.exp()).sum(-1), whole, atol=1e-4)


@given(st.lists(st.integers(1, 10**12), min_size=1, max_size=5), st.floats(0, 1))
def test_every_whole_number_has_digits_that_give_it_back(counts, share):
    space = spaces.Box(np.full(len(counts), -7), np.array(counts) - 8, dtype=np.int64)
    actions, stages = actions_of(space, None, "").staged, Stages(counts, [True] * len(counts))
    indices = np.array([[round(share * (count - 1)) for count in counts]])
    digits = indices[:, stages.dimensions] // stages.strides % stages.sizes
    assert (stages.indices(digits) == indices).all()
    assert (actions.values(indices) == indices - 7).all()
    assert (actions.indices(indices - 7) == indices).all()
    assert stages.shape[1] <= 16
