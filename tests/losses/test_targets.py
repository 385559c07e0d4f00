import itertools
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from softq_torch import losses
from softq_torch.losses import Steps, diagnostics
from tests.losses.oracle import Sequence

sequences = st.builds(Sequence.random, st.integers(0, 2**31), st.integers(1, 8))
horizons = st.integers(1, 10)
lambdas = st.floats(0, 1)
caps = st.floats(0.1, 5)

OFF_POLICY = {
    "one_step": losses.one_step,
    "n_step_is": partial(losses.n_step_is, n=3),
    "tree_backup": partial(losses.tree_backup, n=3),
    "soft_q_lambda": partial(losses.soft_q_lambda, lam=0.8),
    "retrace": partial(losses.retrace, lam=0.8),
    "per_decision": partial(losses.per_decision, lam=0.8),
    "q_sigma": partial(losses.q_sigma, lam=0.8, sigma=0.3),
    "vtrace_with_no_rho_bar": partial(losses.vtrace, lam=0.8, rho_bar=1e9, c_bar=1.0),
}
ON_POLICY = {
    "n_step": partial(losses.n_step, n=3),
    "lambda_return": partial(losses.lambda_return, lam=0.8),
}
TARGETS = OFF_POLICY | ON_POLICY
close = partial(assert_allclose, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", ["n_step", "n_step_is", "tree_backup"])
@given(sequences, horizons)
def test_n_step_targets_equal_the_papers_sums(name, sequence, n):
    expected = sequence.each_step(partial(getattr(sequence, name), n=n))
    close(sequence.target(getattr(losses, name), n=n), expected)


@given(sequences, lambdas)
def test_traced_targets_equal_their_sums_of_td_errors(sequence, lam):
    for target, coefficient in [
        (losses.soft_q_lambda, lambda t: lam * sequence.pi_taken(t)),
        (losses.retrace, lambda t: lam * min(1, sequence.rho(t))),
        (losses.per_decision, lambda t: lam * sequence.rho(t)),
        (
            partial(losses.q_sigma, sigma=0.3),
            lambda t: lam * (0.3 * sequence.rho(t) + 0.7 * sequence.pi_taken(t)),
        ),
    ]:
        expected = sequence.each_step(partial(sequence.sum_of_errors, coefficient=coefficient))
        close(sequence.target(target, lam=lam), expected)


@pytest.mark.parametrize(
    ("target", "name"), [(losses.lambda_return, "n_step"), (losses.soft_q_lambda, "tree_backup")]
)
@given(sequences, lambdas)
def test_a_lambda_return_is_the_weighted_mean_of_n_step_returns(target, name, sequence, lam):
    n_step_return = getattr(sequence, name)
    expected = sequence.each_step(lambda t: sequence.lambda_mean(partial(n_step_return, t), lam))
    close(sequence.target(target, lam=lam), expected)


@given(sequences)
def test_the_shortest_form_of_every_target_is_one_step(sequence):
    expected = sequence.each_step(partial(sequence.n_step, n=1))
    close(sequence.target(losses.one_step), expected)
    for target in losses.n_step, losses.n_step_is, losses.tree_backup:
        close(sequence.target(target, n=1), expected)
    for target in TARGETS.values():
        if "lam" in getattr(target, "keywords", {}):
            close(sequence.target(target, lam=0.0), expected)


@given(sequences, lambdas, caps, caps)
def test_vtrace_equals_its_sum_of_state_value_errors(sequence, lam, rho_bar, c_bar):
    parameters = {"lam": lam, "rho_bar": rho_bar, "c_bar": c_bar}
    expected = sequence.each_step(partial(sequence.vtrace, **parameters))
    close(sequence.target(losses.vtrace, **parameters), expected)


@given(sequences, lambdas)
def test_q_sigma_runs_from_soft_q_lambda_to_per_decision(sequence, lam):
    for sigma, end in (0, losses.soft_q_lambda), (1, losses.per_decision):
        close(sequence.target(losses.q_sigma, lam=lam, sigma=sigma), sequence.target(end, lam=lam))


def test_q_sigma_needs_the_behavior_only_where_sigma_is_above_zero():
    assert not diagnostics.needs_behavior(partial(losses.q_sigma, lam=0.8, sigma=0))
    assert diagnostics.needs_behavior(partial(losses.q_sigma, lam=0.8, sigma=0.1))


@given(sequences, lambdas)
def test_a_whole_correction_of_the_lambda_return_is_vtrace(sequence, lam):
    corrected = sequence.target(losses.lambda_return, lam=lam, correction=1)
    close(corrected, sequence.target(losses.vtrace, lam=lam))


@given(sequences)
def test_lambda_one_is_the_n_step_form(sequence):
    close(sequence.target(losses.lambda_return, lam=1), sequence.target(losses.n_step, n=99))
    close(sequence.target(losses.soft_q_lambda, lam=1), sequence.target(losses.tree_backup, n=99))


@given(sequences, lambdas)
def test_on_policy_data_needs_no_correction(sequence, lam):
    sequence.mu = sequence.each_step(sequence.pi_taken)
    close(sequence.target(losses.n_step_is, n=3), sequence.target(losses.n_step, n=3))
    uncut = sequence.each_step(partial(sequence.sum_of_errors, coefficient=lambda t: lam))
    close(sequence.target(losses.retrace, lam=lam), uncut)
    close(sequence.target(losses.per_decision, lam=lam), uncut)
    close(sequence.target(losses.vtrace, lam=lam), sequence.target(losses.lambda_return, lam=lam))


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize(("terminated", "truncated"), [(True, False), (True, True), (False, True)])
def test_nothing_crosses_an_episodes_end(name, terminated, truncated):
    sequence = Sequence.random(0, end_rate=0)
    sequence.terminated[2], sequence.truncated[2] = terminated, truncated
    before = sequence.target(TARGETS[name])
    bootstrap = 0 if terminated else sequence.gamma * sequence.v(3)
    close(before[2], sequence.rewards[2] + bootstrap)
    sequence.q[4:] += 100
    sequence.rewards[3:] -= 50
    sequence.mu[3] = np.nan
    close(sequence.target(TARGETS[name])[:3], before[:3])


def test_zero_temperature_gives_watkins_q_lambda():
    q = torch.tensor([[0.0, 0.0], [1.0, 2.0], [5.0, 3.0], [4.0, 8.0]])[:, None]
    never = torch.zeros(3, 1, dtype=torch.bool)
    steps = Steps(torch.tensor([[0], [1], [1]]), torch.ones(3, 1), never, never)
    cut = 1 + 0.5 * 5  # the next action is not greedy
    expected = [1 + 0.5 * (0.75 * 2 + 0.25 * cut), cut, 1 + 0.5 * 8]
    assert losses.soft_q_lambda(q, steps, 0.5, 0.0, lam=0.25)[:, 0].tolist() == expected


def largest_bias_at_the_optimum(target, behavior):
    """Average the target over every three-step path of a small MDP."""
    rng = np.random.default_rng(0)
    gamma, tau = 0.9, 0.5
    dynamics, rewards = rng.dirichlet(np.ones(3), size=(3, 2)), rng.normal(size=(3, 2))
    prior = rng.dirichlet([2, 2], size=3)
    q = np.zeros((3, 2))
    for _ in range(400):
        q = rewards + gamma * dynamics @ (tau * np.log((prior * np.exp(q / tau)).sum(1)))
    policy = prior * np.exp(q / tau)
    mu = policy / policy.sum(1, keepdims=True) if behavior is None else np.tile(behavior, (3, 1))

    paths = np.array(list(itertools.product(*[range(3), range(2)] * 3, range(3)))).T
    s, a = paths[::2], paths[1::2]
    chance = dynamics[s[:-1], a, s[1:]].prod(0) * mu[s[1:-1], a[1:]].prod(0)
    never = np.zeros_like(a, dtype=bool)
    fields = a, rewards[s[:-1], a], never, never, np.log(mu[s[:-1], a])
    log_prior = torch.tensor(prior[s]).log()
    steps = Steps(*map(torch.tensor, fields))
    first = target(torch.tensor(q[s]), steps, gamma=gamma, tau=tau, log_prior=log_prior)[0]
    mean = np.zeros_like(q)
    np.add.at(mean, (s[0], a[0]), chance * first.numpy())
    return np.abs(mean - q).max()


@pytest.mark.parametrize("name", OFF_POLICY)
@pytest.mark.parametrize("behavior", [[0.5, 0.5], [0.05, 0.95], None])
def test_off_policy_targets_average_to_the_optimum_under_any_behavior(name, behavior):
    assert largest_bias_at_the_optimum(TARGETS[name], behavior) < 1e-9
    assert not diagnostics.is_on_policy(TARGETS[name])


@pytest.mark.parametrize("name", ON_POLICY)
def test_on_policy_targets_average_to_the_optimum_only_under_the_boltzmann_policy(name):
    assert largest_bias_at_the_optimum(TARGETS[name], None) < 1e-9
    assert largest_bias_at_the_optimum(TARGETS[name], [0.5, 0.5]) > 0.05
    assert diagnostics.is_on_policy(TARGETS[name])


def test_a_finite_rho_bar_moves_the_fixed_point_as_the_docs_derive():
    """Iterate V-trace's expectation, and compare with Q = r + γ·P·(V − λ·b)."""
    rng = np.random.default_rng(1)
    gamma, tau, lam, cap, mu = 0.8, 1.0, 0.7, 1.0, np.array([0.7, 0.3])
    dynamics, rewards = rng.dirichlet(np.ones(3), size=(3, 2)), rng.normal(size=(3, 2))

    def solve(shortfall_weight):
        q = np.zeros((3, 2))
        for _ in range(200):
            weights = np.exp(q / tau) / 2
            pi, v = weights / weights.sum(1, keepdims=True), tau * np.log(weights.sum(1))
            b = ((pi - cap * mu).clip(0) * (q - (pi * q).sum(1, keepdims=True))).sum(1)
            q = rewards + gamma * dynamics @ (v - shortfall_weight * b)
        return q, b

    (moved, b), (optimum, _) = solve(lam), solve(0)
    assert 0.05 < np.abs(moved - optimum).max() <= gamma * lam * np.abs(b).max() / (1 - gamma)

    first = np.indices((3, 2)).reshape(2, -1).repeat(4000, axis=1)
    actions = np.vstack([first[1], rng.choice(2, size=(24, first.shape[1]), p=mu)])
    states = [first[0]]
    for a in actions:
        states.append((dynamics[states[-1], a].cumsum(1) < rng.random((len(a), 1))).sum(1))
    never = np.zeros_like(actions, dtype=bool)
    fields = actions, rewards[states[:-1], actions], never, never, np.log(mu[actions])
    steps = Steps(*map(torch.tensor, fields))

    def drift(q):
        targets = losses.vtrace(torch.tensor(q[states]), steps, gamma, tau, lam, cap, cap)[0]
        return np.abs(targets.view(3, 2, -1).mean(-1).numpy() - q).max()

    assert drift(moved) < 0.02 < 0.05 < drift(optimum)


def random_batch():
    generator = torch.Generator().manual_seed(0)
    q = torch.randn(6, 4, 3, generator=generator, requires_grad=True)
    draws = torch.rand(5, 5, 4, generator=generator)
    return q, Steps((draws[0] * 3).long(), draws[1], draws[2] < 0.2, draws[3] < 0.2, -draws[4])


@pytest.mark.parametrize("name", TARGETS)
def test_targets_carry_no_gradient_and_keep_sequences_apart(name):
    q, steps = random_batch()
    together = TARGETS[name](q, steps, gamma=0.9, tau=0.3)
    assert not together.requires_grad
    alone = TARGETS[name](q[:, 1:2], Steps(*(field[:, 1:2] for field in steps)), gamma=0.9, tau=0.3)
    assert torch.allclose(together[:, 1:2], alone, atol=1e-6)


def test_flags_may_be_zeros_and_ones():
    q, steps = random_batch()
    floats = steps._replace(terminated=steps.terminated.float(), truncated=steps.truncated.float())
    expected = losses.soft_q_lambda(q, steps, 0.9, 0.3, 0.8)
    assert torch.equal(losses.soft_q_lambda(q, floats, 0.9, 0.3, 0.8), expected)


def test_misuse_is_explained():
    q, steps = random_batch()
    with pytest.raises(ValueError, match=r"\[T\+1, B, A\]"):
        losses.one_step(q[:-1], steps, 0.9, 0.3)
    with pytest.raises(ValueError, match="behavior_log_prob"):
        losses.retrace(q, steps._replace(behavior_log_prob=None), 0.9, 0.3, 0.8)
    with pytest.raises(ValueError, match="n must be 1 or more"):
        losses.tree_backup(q, steps, 0.9, 0.3, n=0)


def test_the_loss_ignores_padding_and_the_last_row():
    q, steps = random_batch()
    losses.td_loss(q, steps, losses.one_step(q, steps, 0.9, 0.3)).backward()
    learned = q.grad.abs().sum(-1) > 0
    assert learned[0].all()
    assert torch.equal(learned[1:-1], ~(steps.terminated | steps.truncated)[:-1])
    assert not learned[-1].any()


def test_diagnostics_recover_the_coefficients_and_the_horizon():
    q, steps = random_batch()
    target = TARGETS["soft_q_lambda"]
    policy = (q.detach() / 0.3).softmax(-1).gather(-1, steps.actions[..., None])[..., 0]
    expected = 0.8 * policy[1:] * ~(steps.terminated | steps.truncated)[:-1]
    measured = diagnostics.trace_coefficients(target, q, steps, 0.3, None)
    assert torch.allclose(measured, expected, atol=1e-5)
    horizon = diagnostics.effective_horizon(target, q, steps, 0.9, 0.3, None)
    assert torch.allclose(horizon[0], 1 + (0.9 * expected).cumprod(0).sum(0), atol=1e-5)
