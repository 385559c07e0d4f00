"""Every learner against the exact Q*, under a prior that is not uniform."""

from functools import partial

import numpy as np
import pytest
import torch

import softq_torch
from softq_torch import losses
from softq_torch.policies import Boltzmann, Uniform
from softq_torch.tabular import MDPEnv, soft_value_iteration
from tests.learners.online import rig

GAMMA, TAU = 0.8, 0.25
MDP = rig.small_mdp()
OPTIMUM = soft_value_iteration(MDP, GAMMA, TAU, rig.PRIOR)[:3]
CLOSE = 0.07
LAMBDA_RETURN = partial(losses.lambda_return, lam=0.8)


def error_after(steps, target, behavior, **keys):
    keys = {"visit_decay": 0.85, "num_envs": 32} | keys
    learner = rig.make_learner(partial(MDPEnv, MDP), target, GAMMA, TAU, behavior, **keys)
    with torch.no_grad():
        q, _ = rig.train(learner, steps).policy({"obs": torch.arange(3)})
    return np.abs(q.numpy() - OPTIMUM).max()


@pytest.mark.parametrize(
    ("target", "behavior", "keys"),
    [
        (losses.one_step, Uniform, {}),
        (partial(losses.tree_backup, n=3), Uniform, {}),
        (partial(losses.n_step_is, n=2), Uniform, {}),
        (partial(losses.soft_q_lambda, lam=0.8), Uniform, {}),
        (partial(losses.soft_q_lambda, lam=0.8), Uniform, {"true_online": True}),
        (partial(losses.retrace, lam=0.8), Uniform, {}),
        (partial(losses.per_decision, lam=0.6), Uniform, {}),
        (partial(losses.q_sigma, lam=0.8, sigma=0.5), Uniform, {}),
        (partial(losses.vtrace, lam=0.8, rho_bar=3.0), Uniform, {}),
        (partial(losses.n_step, n=2), Boltzmann, {}),
        (LAMBDA_RETURN, Boltzmann, {}),
        (LAMBDA_RETURN, Boltzmann, {"true_online": True, "num_envs": 1}),
    ],
    ids=lambda value: getattr(getattr(value, "func", value), "__name__", str(value)),
)
def test_a_table_converges(target, behavior, keys):
    assert error_after(12_000, target, behavior, **keys) < CLOSE


def test_an_on_policy_target_is_biased_under_a_uniform_behavior():
    assert error_after(12_000, LAMBDA_RETURN, Uniform) > 2 * CLOSE


def test_the_printed_rule_misses_even_under_the_boltzmann_policy():
    assert error_after(12_000, LAMBDA_RETURN, Boltzmann, printed_rule=True) > 5 * CLOSE


@pytest.mark.parametrize(
    ("overrides", "bound"),
    [
        ("learner=replay total_steps=16000 learner.warmup_steps=500 learner.lr=0.01", CLOSE),
        ("learner=online total_steps=6000 learner.kappa=1 learner.average_rate=0.001", 2 * CLOSE),
    ],
)
def test_a_neural_network_comes_close(overrides, bound, tmp_path):
    common = f"behavior=uniform prior=fixed prior.probs=[5,3,2] gamma={GAMMA} tau={TAU}"
    small = f"network.hidden_sizes=[16] eval.episodes=1 hydra.run.dir={tmp_path}"
    policy, _ = softq_torch.fit(partial(MDPEnv, MDP), f"{overrides} {common} {small}".split())
    q = np.array([policy.q_values(state) for state in range(3)])
    assert np.abs(q - OPTIMUM).max() < bound
