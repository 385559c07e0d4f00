"""The study's many-run learner is the product's tabular learner."""

from functools import partial

import numpy as np
import pytest
from gymnasium import spaces
from numpy.testing import assert_allclose

from benchmarks.study.learners import METHODS
from benchmarks.study.sweep import Sweep
from benchmarks.study.tasks import corridor, random_task
from softq_torch import losses
from softq_torch.learners.online.linear import LinearFunction
from softq_torch.learners.online.streams import NStepStream, TraceStream, rule_for
from tests.learners.online import rig


@pytest.mark.parametrize(
    ("method", "task"),
    [
        *((name, random_task) for name in METHODS),
        ("soft_q_lambda", corridor),
        ("retrace", corridor),
    ],
)
def test_the_study_agrees_with_the_product(method, task):
    behaviors = ["Boltzmann", "non-Markov"]
    sweep = Sweep(task, behaviors, [0.5], [0.3, 0.8], [0.2, 0.6], 0.5, n=3, seeds=[4, 5])
    tables = sweep.tables(method)
    steps = list(sweep.walk(tables, 200))

    mdp, prior, gamma = task(5)  # the last run has the last of every setting
    agent = rig.make_agent(spaces.Discrete(mdp.shape[0]), rig.TABLE, 0.5, prior[0])
    function = LinearFunction(agent, 0.6, 0.5, dutch=False)
    if METHODS[method].n_step:
        stream = NStepStream(function, rule_for(partial(getattr(losses, method), n=3)), gamma)
    else:
        rule = rule_for(partial(getattr(losses, method, losses.lambda_return), lam=0.8))
        stream = TraceStream(function, rule, gamma, printed=method == "printed")
    encoded = function.encode({"obs": np.arange(mdp.shape[0])})
    states = [(places, own) for (places, _), own in zip(encoded, prior.tolist(), strict=True)]
    for step in steps:
        state, action, mu, reward, after, terminated = (field[-1].item() for field in step)
        assert mdp.probabilities[state, action] @ (mdp.next_states[state, action] == after) > 0
        stream.step(states[state], action, mu, reward, states[after], terminated)
        if terminated:
            stream.end_episode()
    assert function.weights.any()
    assert_allclose(tables.q[..., -1].T, function.weights, atol=1e-9)
