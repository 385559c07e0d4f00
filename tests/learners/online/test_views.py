"""The backward view against the forward view, and against the paper's own lines."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from softq_torch import losses
from softq_torch.learners.online.linear import LinearFunction
from softq_torch.learners.online.neural import NeuralFunction
from softq_torch.learners.online.streams import NStepStream, TraceStream, rule_for
from softq_torch.tabular import MDPEnv
from tests.learners.online import rig

GAMMA, TAU, LAM = 0.9, 0.5, 0.8
TRACED = {
    "soft_q_lambda": partial(losses.soft_q_lambda, lam=LAM),
    "lambda_return": partial(losses.lambda_return, lam=LAM),
    "retrace": partial(losses.retrace, lam=LAM),
    "per_decision": partial(losses.per_decision, lam=LAM),
    "q_sigma": partial(losses.q_sigma, lam=LAM, sigma=0.4),
    "vtrace": partial(losses.vtrace, lam=LAM, rho_bar=1.3, c_bar=0.8),
}
TARGETS = TRACED | {
    "one_step": losses.one_step,
    "n_step": partial(losses.n_step, n=3),
    "n_step_is": partial(losses.n_step_is, n=3),
    "tree_backup": partial(losses.tree_backup, n=3),
}
BOX = spaces.Box(-1, 1, (2,))


class Episode:
    def __init__(self, seed, length=8):
        rng = np.random.default_rng(seed)
        self.observations = rng.uniform(-1, 1, (length + 1, 2)).astype("float32")
        self.actions, self.rewards = rng.integers(3, size=length), rng.normal(size=length)
        self.mu = rng.uniform(0.2, 0.9, length)
        self.terminated = (np.arange(length) == length - 1) & (seed % 2 == 0)

    def feed(self, function, stream):
        """Yield after each step."""
        states = function.encode({"obs": self.observations})
        fields = self.actions, self.mu, self.rewards, self.terminated
        for t, (action, mu, reward, end) in enumerate(
            zip(*(f.tolist() for f in fields), strict=True)
        ):
            stream.step(states[t], action, mu, reward, states[t + 1], end)
            yield t
        stream.end_episode()

    def targets(self, target, q):
        """Return the forward view of as many steps as ``q`` has rows for."""
        fields = self.actions, self.rewards, self.terminated, self.mu < 0, np.log(self.mu)
        steps = losses.Steps(*(torch.tensor(field[: len(q) - 1, None]) for field in fields))
        log_prior = torch.tensor(rig.PRIOR).float().log()
        return target(q[:, None], steps, GAMMA, TAU, log_prior=log_prior)[:, 0]


def stream_for(target, function, **options):
    rule = rule_for(target)
    return (NStepStream if rule.n else TraceStream)(function, rule, GAMMA, **options)


def random_tiles():
    agent = rig.make_agent(BOX, rig.TILES, TAU)
    agent.network.weight.data.normal_(std=0.3)
    return agent


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize("kind", ["tiles", "neural"])
@pytest.mark.parametrize("seed", [0, 1])
def test_with_frozen_weights_the_summed_update_is_the_forward_views(name, kind, seed):
    """A step size of 1e-8 freezes the weights to about seven digits."""
    episode, lr = Episode(seed), 1e-8
    agent = (random_tiles() if kind == "tiles" else rig.make_agent(BOX, rig.SMOOTH, TAU)).double()
    agent.inputs.register_forward_hook(lambda _, __, features: features.double())
    q, _ = agent({"obs": torch.tensor(episode.observations)})
    taken = q[np.arange(8), episode.actions]
    errors = episode.targets(TARGETS[name], q) - taken.detach()
    parts = torch.autograd.grad(errors @ taken, list(agent.parameters()))
    expected = torch.cat([part.flatten() for part in parts]).numpy()

    if kind == "tiles":
        function = LinearFunction(agent, lr * rig.TILES["tilings"], 0.0, dutch=False)
    else:
        function = NeuralFunction(agent, lr, kappa=2.0, average_rate=1.0)
    before = np.array(function.weights.tolist())
    list(episode.feed(function, stream_for(TARGETS[name], function)))
    change = np.array(function.weights.tolist()) - before
    assert_allclose(change.ravel() / lr, expected, atol=1e-4 * np.abs(expected).max())


def online_forward_view(episode, target, agent, lr, visit_decay):
    """After each step, start again from the first weights and redo every update so far."""
    rows = agent.network.rows(torch.tensor(episode.observations)).numpy()
    first = latest = agent.network.weight.detach().double().numpy()
    seen = [first[rows[0]].sum(0)]
    for horizon in range(1, len(rows)):
        seen.append(latest[rows[horizon]].sum(0))  # each state keeps the values it was met with
        latest, visits = first.copy(), np.zeros_like(first)
        for t, goal in enumerate(episode.targets(target, torch.tensor(np.array(seen))).tolist()):
            active = rows[t], episode.actions[t]
            visits[active] += 1
            size = lr / visits[active] ** visit_decay / len(rows[t])
            latest[active] += size * (goal - latest[active].sum())
        yield latest


def largest_gap_from_the_forward_view(name, seed, lr, visit_decay, true_online):
    episode, agent = Episode(seed, length=12), random_tiles()
    function = LinearFunction(agent, lr, visit_decay, dutch=true_online)
    steps = episode.feed(function, stream_for(TRACED[name], function, true_online=true_online))
    views = online_forward_view(episode, TRACED[name], agent, lr, visit_decay)
    return max(np.abs(function.weights - view).max() for _, view in zip(steps, views, strict=True))


@pytest.mark.parametrize("name", TRACED)
@settings(max_examples=8)
@given(st.integers(0, 2**31), st.floats(0.1, 1), st.sampled_from([0.0, 0.6]))
def test_dutch_traces_equal_the_online_forward_view_step_for_step(name, seed, lr, visit_decay):
    assert largest_gap_from_the_forward_view(name, seed, lr, visit_decay, True) < 1e-9


@pytest.mark.parametrize("name", TRACED)
def test_accumulating_traces_only_approximate_it(name):
    assert largest_gap_from_the_forward_view(name, 0, 0.8, 0.0, False) > 1e-3


def test_an_n_step_target_updates_as_soon_as_its_steps_are_in():
    function = LinearFunction(random_tiles(), 0.5, 0.0, dutch=False)
    stream = stream_for(TARGETS["tree_backup"], function)
    visits = function.state_dict()["visits"]
    updates = [visits.sum() // rig.TILES["tilings"] for _ in Episode(0, 5).feed(function, stream)]
    assert updates == [0, 0, 1, 2, 3]
    assert visits.sum() // rig.TILES["tilings"] == 5  # the episode's end brings the rest


@pytest.mark.parametrize("rule", ["off-policy", "corrected", "printed"])
@pytest.mark.parametrize("num_envs", [1, 3])
def test_a_table_follows_the_papers_lines_with_a_trace_for_each_env(rule, num_envs):
    learner = rig.make_learner(
        lambda: gym.wrappers.TimeLimit(MDPEnv(rig.small_mdp()), 6),
        TARGETS["soft_q_lambda" if rule == "off-policy" else "lambda_return"],
        GAMMA,
        TAU,
        num_envs=num_envs,
        lr=0.3,
        printed_rule=rule == "printed",
    )
    collector, taken = learner._collector, []
    step = collector.step
    collector.step = lambda actor: taken.append(step(actor)) or taken[-1]
    rig.train(learner, 300)

    def soft(values):
        weights = rig.PRIOR * np.exp(values / TAU)
        return TAU * np.log(weights.sum()), weights / weights.sum()

    q, traces = np.zeros((4, 3)), np.zeros((num_envs, 4, 3))
    for step in taken:
        for env in np.flatnonzero(step.valid):
            s, a, e = step.observations["obs"][env], step.actions[env], traces[env]
            value, pi = soft(q[s])
            ahead = soft(q[step.next_observations["obs"][env]])[0] * (not step.terminated[env])
            delta = step.rewards[env] + GAMMA * ahead - q[s, a]
            delta_v = step.rewards[env] - TAU * pi @ np.log(pi / rig.PRIOR) + GAMMA * ahead - value
            e *= GAMMA * LAM * (pi[a] if rule == "off-policy" else 1)
            if rule == "corrected":
                q += 0.3 * delta_v * e
                q[s, a] += 0.3 * delta
            e[s, a] += 1
            if rule != "corrected":
                q += 0.3 * (delta if rule == "off-policy" else delta_v) * e
            e *= not (step.terminated[env] or step.truncated[env])
    assert any(step.terminated.any() for step in taken)
    assert any((step.truncated & ~step.terminated).any() for step in taken)
    assert_allclose(learner.policy.network.weight.detach(), q, atol=1e-5)


@pytest.mark.parametrize("error", [0.5, -1e6])
def test_a_networks_step_is_bounded_as_in_obgd(error):
    agent = rig.make_agent(BOX, rig.MLP, TAU)
    function = NeuralFunction(agent, lr=1.0, kappa=2.0, average_rate=1.0)
    states, before = function.encode({"obs": Episode(0).observations}), function.weights.clone()
    trace = function.new_trace().normal_()
    function.learn_traced(function.evaluate(states)[0], 1, error, trace, 0.5, error)
    step_size = 1 / (2.0 * max(abs(error), 1) * trace.abs().sum())
    assert torch.allclose(function.weights - before, step_size * error * trace, atol=1e-6)
