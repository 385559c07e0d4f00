"""A run that starts from a policy ends no worse than it, and better where it has learned."""

import pytest

import softq_torch
from softq_torch import compare
from softq_torch.evaluation.paired import PairedEpisodes
from tests import shop
from tests.helpers import brief, checkpoint, same_weights

SHORT = "total_steps=3000", "env.num_envs=8", "learner.update_every_steps=16", "eval.every_steps=0"


@pytest.fixture(scope="module")
def expert(tmp_path_factory):
    overrides = brief(*SHORT, "learner.batch_size=16", "learner.lr=0.005", "gamma=0")
    folder = tmp_path_factory.mktemp("expert")
    policy, _ = softq_torch.fit(shop.Shop, [*overrides, f"hydra.run.dir={folder}"])
    return policy, ("prior=checkpoint", f"prior.path={folder}")


def _noisy():
    return shop.Shop(noise=20.0)


def test_a_run_that_learns_only_noise_keeps_to_its_prior(train, expert, monkeypatch):
    start, prior = expert
    kept, result = train(*SHORT, *prior, env=_noisy)
    assert compare(kept, start, env=shop.Shop, episodes=100)["difference"] > -0.05
    assert result["best_eval"]["step"] == result["steps"]

    monkeypatch.setattr("softq_torch.launch.build._chooses_tau", lambda *_: False)
    strayed, _ = train(*SHORT, *prior, env=_noisy)
    assert compare(strayed, start, env=shop.Shop, episodes=100)["high"] < -0.5


def test_a_run_that_learns_leaves_a_poor_rule(train):
    rule = "prior=rule", "prior.function=tests.shop.habit", "learner.batch_size=16", "gamma=0"
    policy, _ = train(*SHORT, *rule, "learner.lr=0.005", env=shop.Shop)
    assert compare(policy, shop.habit, env=shop.Shop, episodes=100)["low"] > 1


def test_a_given_tau_is_kept(train, expert):
    _, result = train(*SHORT, *expert[1], "total_steps=1000", "tau=0.01", env=_noisy)
    assert checkpoint(result["run_dir"])["policy"]["weights"]["tau"] == pytest.approx(0.01)


def test_a_run_that_is_stopped_while_it_chooses_resumes_to_the_same_policy(
    train, expert, monkeypatch
):
    settings = *SHORT, *expert[1], "total_steps=1000"
    _, whole = train(*settings, env=_noisy)
    lead = PairedEpisodes.lead

    def stopping(self, *sides):
        self._stop.requested = True
        return lead(self, *sides)

    with monkeypatch.context() as patch:
        patch.setattr(PairedEpisodes, "lead", stopping)
        _, part = train(*settings, env=_noisy)
    assert part["status"] == "interrupted"
    softq_torch.fit(_noisy, {"resume": part["run_dir"]})
    assert same_weights(whole["run_dir"], part["run_dir"])
