import gymnasium as gym
import numpy as np
import pytest
import torch

from softq_torch.config.keys import CONF_DIR
from tests.helpers import built_learner, toy

TARGETS = sorted(path.stem for path in (CONF_DIR / "target").iterdir())


def warmed_up(learner):
    while not learner.updates:
        learner.advance()
    return learner


@pytest.mark.parametrize(
    "overrides",
    [
        *([f"target={name}"] for name in TARGETS),
        ["prior=fixed", "prior.probs=[1,2]", "learner.target_network=hard"],
        ["prior=cloned", "learner.target_network=polyak"],
        ["prior._target_=tests.toys.lean"],
        [*toy("Spaces", observations="nested"), "prior=ema"],
        toy("Masked"),
    ],
    ids=" ".join,
)
def test_updates_run_on_the_meta_device(overrides, monkeypatch):
    """A stray CPU tensor, or any read of a value, is an error there."""
    with built_learner(*overrides) as (on_cpu, _):
        batch = warmed_up(on_cpu).buffer.sample(4, 4, torch.device("meta"))
    monkeypatch.setattr("softq_torch.launch.components.choose_device", torch.device)
    monkeypatch.setattr("softq_torch.learners.scales.InputScales.fit", lambda *_: None)
    with built_learner(*overrides, "device=meta") as (learner, _):
        learner.update(batch, np.ones(4), steps=10_000, progress=1)
        assert learner.update.optimizer.weights.is_meta
        assert all(tensor.is_meta for tensor in learner.policy.state_dict().values())


@pytest.mark.parametrize(("end", "expected"), [("terminated", 1.0), ("truncated", 1 / (1 - 0.5))])
def test_a_time_limit_bootstraps_and_a_termination_does_not(train, end, expected):
    def constant_env():
        env = gym.make("tests.toys:ToyCounter-v0", length=1, end=end)
        return gym.wrappers.TransformObservation(env, np.zeros_like, env.observation_space)

    settings = "gamma=0.5", "tau=0.1", "total_steps=1500", "learner.update_every_steps=4"
    policy, _ = train(*settings, "behavior=uniform", "learner.lr=0.005", env=constant_env)
    assert policy.q_values(np.zeros(1)) == pytest.approx([expected] * 2, abs=0.05)


@pytest.mark.parametrize("scale", [2.0**-7, 2.0**7])
def test_scaling_the_rewards_scales_q_and_tau_and_changes_nothing_else(train, scale):
    def learned(factor):
        scalars = {}
        policy, _ = train(
            "total_steps=600",
            env=lambda: gym.wrappers.TransformReward(gym.make("CartPole-v1"), lambda r: factor * r),
            callback=scalars.update,
        )
        return np.append(policy.q_values(np.full(4, 0.01)), scalars["policy/tau"]) / factor

    assert learned(scale) == pytest.approx(learned(1.0), rel=1e-3)


@pytest.mark.parametrize("kind", ["hard", "polyak"])
def test_a_target_network_trails_the_weights(kind):
    settings = "learner.target_period_steps=1000", "learner.target_rate=0.25"
    with built_learner(f"learner.target_network={kind}", *settings) as (learner, _):
        update = warmed_up(learner).update
        batch, target = (
            learner.buffer.sample(4, 4, torch.device("cpu")),
            update._target_weights,
        )
        for steps, copied in (100, False), (1000, True), (1001, False):
            before = target.clone()
            update(batch, np.ones(4), steps, progress=0.5)
            rate = 0.25 if kind == "polyak" else float(copied)
            assert torch.allclose(target, before.lerp(update.optimizer.weights, rate))
        targets = update.fit(batch, 1.0).targets
        target += 0.1
        assert not torch.equal(update.fit(batch, 1.0).targets, targets)


def test_bfloat16_changes_the_loss_only_a_little():
    with built_learner() as (learner, _):
        batch = warmed_up(learner).buffer.sample(16, 4, torch.device("cpu"))
        update = learner.update
        exact = update.loss(update.fit(batch, 1.0))
        update._bfloat16 = True
        loss = update.loss(fit := update.fit(batch, 1.0))
    assert fit.q.dtype == loss.dtype == torch.float32
    assert 0 < abs(loss - exact) < 0.02 * exact


@pytest.mark.parametrize(
    ("overrides", "warns"),
    [
        ("target=peng", True),
        ("target=lambda_return target.correction=1", True),
        ("target=peng behavior=boltzmann", False),
        ("target=retrace", False),
    ],
)
def test_a_correction_does_not_silence_the_warning_of_a_biased_target(
    train, capsys, overrides, warns
):
    train(*overrides.split(), "total_steps=6", "eval.episodes=0")
    assert ("so it is biased" in capsys.readouterr().err) == warns
