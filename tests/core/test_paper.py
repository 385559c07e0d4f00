"""``experiment=paper`` is the paper's rule, written out here with no part of the product."""

import copy

import numpy as np
import pytest
import torch
from scipy import stats

from tests.agent.test_staged import ORDERS, RULE
from tests.helpers import built_learner, checkpoint

GAMMA, LAMBDA, TAU, LR = 0.9, 0.8, 0.5, 0.002
SETTINGS = f"experiment=paper gamma={GAMMA} target.lam={LAMBDA} tau={TAU} learner.lr={LR}".split()
# One has episodes of one length, a huge fine and masks, which every addition would act on.
TASKS = ["CartPole-v1", "tests.fixtures.envs:StoredFined-v0"]


def transcribed_loss(network, batch):
    """G(t) = Q(t) + Σk δ(k)·Π(t < i ≤ k) γ·λ·π(i), with δ = r + γ·V(s') − Q."""
    length, count = batch.valid.shape
    q = network(batch.observations["obs"]).view(length + 1, count, -1)
    prior = torch.ones_like(q)
    if "action_mask" in batch.observations:
        prior = batch.observations["action_mask"].view_as(q).float()
    prior, fixed = (prior / prior.sum(-1, keepdim=True)).double(), q.detach().double()
    value = TAU * (prior.log() + fixed / TAU).logsumexp(-1)
    policy = prior * ((fixed - value[..., None]) / TAU).exp()
    actions, rewards, terminated, truncated, _ = batch.steps
    total = 0.0
    for t, b in np.argwhere(batch.valid.numpy()):
        target, weight = fixed[t, b, actions[t, b]], 1.0
        for k in range(t, length):
            if k > t:
                weight = weight * GAMMA * LAMBDA * policy[k, b, actions[k, b]]
            ahead = 0.0 if terminated[k, b] else GAMMA * value[k + 1, b]
            target = target + weight * (rewards[k, b] + ahead - fixed[k, b, actions[k, b]])
            if terminated[k, b] or truncated[k, b]:
                break
        total = total + (target - q[t, b, actions[t, b]]) ** 2
    return total / (length * count)


@pytest.mark.parametrize("task", TASKS)
def test_every_update_is_the_transcriptions(task, monkeypatch):
    settings = *SETTINGS, f"env.id={task}", "learner.update_every_steps=6", "total_steps=600"
    with built_learner(*settings, "network.hidden_sizes=[8]") as (learner, parts):
        network, draw, batches = copy.deepcopy(parts.agent.network), learner.sampler.draw, []
        adam = torch.optim.Adam(network.parameters(), LR, betas=(0.9, 0.99), eps=1e-11)

        def noting(*arguments):
            batches.append(drawn := draw(*arguments))
            return drawn

        monkeypatch.setattr(learner.sampler, "draw", noting)
        while learner.steps < 600:
            learner.advance()
        start = torch.nn.utils.parameters_to_vector(network.parameters()).detach()
        for batch, _ in batches:
            adam.zero_grad()
            transcribed_loss(network, batch).backward()
            adam.step()
        ours, theirs = (
            torch.nn.utils.parameters_to_vector(own.parameters()).detach()
            for own in (learner.policy, network)
        )
    assert len(batches) > 80
    assert (ours - theirs).norm() < 1e-3 * (theirs - start).norm()


def test_its_replay_is_sampled_evenly_even_beside_a_huge_error():
    settings = "env.id=tests.quiz:FinedQuiz-v0", "env.kwargs.chance=0.02", "total_steps=900"
    with built_learner(*SETTINGS, *settings, "learner.update_every_steps=6") as (learner, _):
        while learner.steps < 900:
            learner.advance()
        draws = [learner.sampler.draw(torch.device("cpu")) for _ in range(1000)]
        places = np.ravel([batch.places[0] for batch, _ in draws])
        assert learner.buffer.flat("rewards").min() < -100
    assert all((weights == 1).all() for _, weights in draws)
    assert stats.chisquare(np.bincount(places)).pvalue > 0.001


def test_it_still_starts_from_a_rule(train):
    stored = checkpoint(train("experiment=paper", ORDERS, *RULE)[1]["run_dir"])
    assert "lows" in stored["policy"]["blueprint"]["actions"]
