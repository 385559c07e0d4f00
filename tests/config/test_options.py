import sys

import pytest

from softq_torch import UserError
from softq_torch.config.job import compose_job
from softq_torch.config.keys import CONF_DIR
from softq_torch.config.overrides import CHOICES
from tests.helpers import ROOT

OPTIONS = [
    f"{group}={file.stem}" for group in CHOICES for file in sorted((CONF_DIR / group).iterdir())
]
NEEDS = {
    "prior=fixed": ["prior.probs=[0.3,0.7]"],
    "prior=checkpoint": [f"prior.path={ROOT / 'tests/fixtures/format_1/run'}"],
    "learner=offline": [f"dataset={ROOT / 'tests/fixtures/format_1/data.npz'}"],
    "prior=rule": ["env.id=Pendulum-v1", "prior.function=tests.toys.brake"],
    "experiment=goals": ["env.id=tests.learners.test_hindsight:Walk-v0"],
    "network=table": ["env.id=FrozenLake-v1"],
    "experiment=atari": ["learner.buffer_size=300", "total_steps=100"],
}


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_of_every_group_trains(train, option):
    _, result = train(option, "env.max_episode_steps=30", *NEEDS.get(option, []))
    assert result["status"] == "finished"
    assert result["updates"] > 0


def test_a_preset_that_charges_the_kl_leaves_a_log_its_cloned_prior():
    config = compose_job(["experiment=minatar", "learner=offline", "dataset=x.npz"]).config()
    assert config.choices["prior"] == "cloned"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("totl_steps=5", "totl_steps=5: there is no such key. Did you mean total_steps"),
        ("+eval.episode=5", "eval.episode=5: there is no such key"),
        ("total_steps=1.5", "total_steps=1.5: it must be a valid integer"),
        ("total_steps=many", "total_steps=many"),
        ("target=retrase", "target=retrase is not an option. Choose from: .*retrace"),
        ("target.lamda=0.5", "target.lamda=0.5: .* Did you mean lam"),
        ("target=one_step target.lam=0.5", "target.lam=0.5: .*no such setting"),
        ("target.gamma=0.5", "target.gamma=0.5: .*no such setting"),
        ("target.lam=1.5", "target.lam=1.5: it must be less than or equal to 1"),
        ("target=n_step target.n=0", "target.n=0: it must be greater than or equal to 1"),
        ("tau=-1", "tau=-1: it must be greater than or equal to 0, or it must be 'auto'"),
        ("tau=nan", "tau=NaN"),
        ("gamma=1.01", "gamma=1.01: it must be less"),
        ("seed=-1", "seed=-1"),
        ("seed=true", "seed=true: it must be a number"),
        ("tau=false", "tau=false: it must be a number, or it must be 'auto'"),
        ("target.lam=true", "target.lam=true: it must be a number"),
        ("learner.optimizer=sgd", "learner.optimizer=sgd: it must be 'muon' or 'adam'"),
        ("learner.lr=0", "learner.lr=0"),
        ("learner.target_network=soft", "'none', 'hard' or 'polyak'"),
        ("auto_tau.min=5", "auto_tau.min must not be above"),
        ("env.id=cartpole-v1", "env.id=cartpole-v1 .* Did you mean CartPole-v1"),
        ("env.id=no_module:Env-v0", "no module 'no_module'"),
        ("env.action_bins=3", "env.action_bins=3 is for Box actions"),
        ("env.kwargs.gravty=3", "env.kwargs.gravty=3"),
        ("env.id=Acrobot-v1 env.vectorization=native", "no vector implementation"),
        ("env.wrappers=[gymnasium.wrappers.Nothing]", "has no 'Nothing'"),
        ("device=cuda:99", "device=cuda:99, but PyTorch .* sees"),
        ("device=gpu", "device=gpu is not a device"),
        (
            "prior=fixed prior.probs=[1,1,1]",
            r"prior.probs=\[1.0, 1.0, 1.0\]: the env has 2 actions",
        ),
        ("prior=fixed prior.probs=[-1,2]", r"prior.probs=\[-1,2\]: it must be greater"),
        ("prior=fixed prior.probs=[0,0]", "cannot be 0"),
        ("prior=checkpoint", "needs prior.path"),
        ("learner=offline", "needs dataset="),
        ("learner.buffer_size=12", "sequence_length=4 does not fit in learner.buffer_size=12"),
        (
            "learner.buffer_size=1e12 total_steps=1e12",
            r"needs 39,000\.00 GB .* Lower learner.buffer_size",
        ),
        ("network.hidden_sizes=[1e6,1e6]", "GB of memory.*network.hidden_sizes"),
        ("resume=nowhere", "resume=nowhere: there is no"),
        ("gamma", "Cannot read 'gamma'"),
    ],
)
def test_bad_input_is_explained_and_leaves_nothing(train, tmp_path, overrides, message):
    with pytest.raises(UserError, match=message) as caught:
        train(*overrides.split())
    assert len(str(caught.value).splitlines()) <= 3
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_gets_its_install_command(train, monkeypatch):
    monkeypatch.setitem(sys.modules, "ale_py", None)
    with pytest.raises(UserError, match=r'pip install "\.\[atari\]"'):
        train("env.id=ALE/NotYetRegistered-v5")


def test_compiling_with_no_compiler_is_refused(train, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CXX", raising=False)
    with pytest.raises(UserError, match="compile=false"):
        train("compile=true")


def test_even_a_very_short_run_learns_something(train):
    assert train("learner.warmup_steps=null")[1]["updates"] > 0


def test_numbers_may_be_written_with_an_exponent():
    config = compose_job(["total_steps=1e6", "learner.buffer_size=5e4", "tau=1e-3"]).config()
    assert (config.total_steps, config.learner["buffer_size"], config.tau) == (10**6, 50_000, 0.001)
    assert isinstance(config.learner["buffer_size"], int)


def test_a_preset_can_be_run_with_another_option():
    config = compose_job(["experiment=minatar", "target=one_step", "behavior=boltzmann"]).config()
    assert list(config.target) == list(config.behavior) == ["_target_"]
