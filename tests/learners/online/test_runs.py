"""The online learner through the trainer."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import softq_torch
from softq_torch.core.policy import Prior
from softq_torch.learners.online.linear import LinearFunction
from softq_torch.learners.online.streams import rule_for
from softq_torch.runs.checkpoints import read_checkpoint
from softq_torch.tabular import FiniteMDP, soft_value_iteration
from tests.learners.online import rig

QUICK = "learner=online eval.episodes=1 env.num_envs=3 env.max_episode_steps=40"
TAXI = next(name for name in gym.registry if name.startswith("Taxi-"))


def fit(folder, overrides, callback=None, env=None):
    return softq_torch.fit(env, f"{QUICK} {overrides} hydra.run.dir={folder}".split(), callback)


@pytest.mark.parametrize(
    "overrides",
    [
        "network.hidden_sizes=[8] prior=ema",
        "network.hidden_sizes=[8] env.id=LunarLander-v3 target=tree_backup network.head=separate",
        "network.hidden_sizes=[8] env.id=MinAtar/Breakout-v1 target=vtrace",
        "network=linear learner.true_online=true target=lambda_return",
        f"network=table env.id={TAXI}",
        f"network=table env.id={TAXI} target=n_step_is",
    ],
)
def test_a_resumed_run_ends_with_the_same_weights(overrides, tmp_path):
    if "MinAtar" in overrides:
        pytest.importorskip("minatar")
    overrides += " total_steps=160 log.every_steps=100"
    fit(tmp_path / "whole", overrides)
    _, stopped = fit(tmp_path / "parts", overrides, lambda scalars: False)
    assert stopped["status"] == "interrupted"
    softq_torch.fit(None, [f"resume={tmp_path / 'parts'}"])
    whole, parts = (read_checkpoint(tmp_path / name)["policy"] for name in ("whole", "parts"))
    torch.testing.assert_close(parts["weights"], whole["weights"], rtol=0, atol=0)


def test_a_lost_episode_takes_its_trace_with_it():
    class Unrepeatable(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(1000), gym.spaces.Discrete(3)
        states = iter(range(1000))

        def reset(self, **_):
            return next(self.states), {}

        def step(self, action):
            return next(self.states), 1.0, False, False, {}

    target = partial(softq_torch.losses.lambda_return, lam=1.0)
    first, second = (rig.make_learner(Unrepeatable, target, 0.9, 0.5) for _ in range(2))
    second.load_state_dict(rig.train(first, 100).state_dict())
    learned = first.function.weights.any(1)
    rig.train(second, 200)
    assert np.array_equal(second.function.weights[learned], first.function.weights[learned])


def test_the_dashboard_has_the_usual_tags_and_the_error_against_the_optimum(tmp_path):
    overrides = "network=table env.id=FrozenLake-v1 prior=fixed prior.probs=[1,2,3,0] gamma=0.9"
    policy, result = fit(tmp_path, f"{overrides} tau=0.1 total_steps=2000 eval.every_steps=1000")
    assert result["updates"] == result["steps"]
    events = EventAccumulator(str(tmp_path)).Reload()
    usual = "loss/loss loss/td_error values/mean_v policy/kl_to_prior traces/effective_horizon"
    assert {*usual.split(), "train/episode_return"} <= set(events.Tags()["scalars"])
    mdp = FiniteMDP.from_env(gym.make("FrozenLake-v1"))
    q = np.array([policy.q_values(state) for state in range(16)])
    errors = np.abs(q - soft_value_iteration(mdp, 0.9, 0.1, [1, 2, 3, 0]))
    frozen = [state for state, letter in enumerate("SFFFFHFHFFFHHFFG") if letter in "SF"]
    assert events.Scalars("exact/max_error")[-1].value == pytest.approx(errors[frozen, :3].max())
    assert not q[:, 3].any()  # the prior forbids it


def test_a_table_learns_the_cliff_with_no_other_setting(tmp_path):
    overrides = "learner=online network=table total_steps=30000 eval.episodes=1 eval.every_steps=0"
    _, result = softq_torch.fit(
        "CliffWalking-v1", [*overrides.split(), f"hydra.run.dir={tmp_path}"]
    )
    assert result["final_eval"]["mean"] >= -15  # the shortest path, or the one a row further up


def test_masked_actions_are_neither_taken_nor_valued(tmp_path):
    fit(tmp_path, f"network=table env.id={TAXI} tau=0 total_steps=3000")
    taxi = gym.make(TAXI).unwrapped
    weights = read_checkpoint(tmp_path)["policy"]["weights"]["network.weight"].numpy()
    legal = np.array([taxi.action_mask(state) for state in range(500)], bool)
    assert not weights[~legal].any()
    assert weights.min() < -1.5  # an illegal action's 0 would hold every value at −1


def test_a_table_takes_a_prior_that_depends_on_the_state():
    class ByState(Prior):
        def forward(self, percept):
            return 2.0 * percept.features

    agent = rig.make_agent(gym.spaces.Discrete(3), rig.TABLE, 1.0)
    agent.prior = ByState()
    agent.network.weight.data.normal_()
    function, observations = LinearFunction(agent, 1.0, 0.0, False), {"obs": np.arange(3)}
    values = [each.value for each in function.evaluate(function.encode(observations))]
    expected = softq_torch.losses.soft_value(agent.network.weight, 1.0, 2 * torch.eye(3))
    assert values == pytest.approx(expected.tolist(), abs=1e-6)


def test_divergence_is_reported(tmp_path):
    overrides = "network=table env.id=CliffWalking-v1 learner.lr=1000 learner.visit_decay=0"
    assert fit(tmp_path, f"{overrides} total_steps=20000")[1]["status"] == "diverged"


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        ("compile=true", "compile=true speeds up batches"),
        ("learner.true_online=true", "linear in its weights"),
        ("learner.printed_rule=true", "no second form"),
        ("network=linear learner.true_online=true target=n_step", "uses no traces"),
        ("network=linear network.head=shared", "network.head=shared"),
        ("network=linear prior=ema", "prior=ema"),
        ("network=table", "needs discrete observations"),
    ],
)
def test_a_combination_with_no_meaning_is_refused(overrides, reason, tmp_path):
    with pytest.raises(softq_torch.UserError, match=reason):
        fit(tmp_path / "run", overrides)
    assert not (tmp_path / "run").exists()


def test_a_users_own_target_is_refused():
    with pytest.raises(softq_torch.UserError, match="whole sequences"):
        rule_for(lambda q, steps, **_: steps.rewards)
