import re
import sys

import pytest
from filelock import FileLock

from softq_torch import UserError
from softq_torch.config.command_line import run_hydra
from softq_torch.config.job import compose_job
from softq_torch.config.schema import GROUPS
from softq_torch.launch.start import run_job
from softq_torch.sweeps.grid import folder_name
from softq_torch.sweeps.plugins import register_plugins, require_engines


@pytest.fixture
def train(tmp_path, monkeypatch):
    """The command in this process, for arguments that start no job."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.delenv("SOFTQ_OUTPUTS", raising=False)

    def train(arguments):
        monkeypatch.setattr(sys, "argv", ["train", *arguments.split()])
        register_plugins()
        require_engines(sys.argv[1:])
        run_hydra(run_job)

    return train


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-m gamma=0.9,2", "gamma=2"),
        ("-m target=retrace,retrance", "target=retrance is not an option"),
        ("-m sead=1,2", "Did you mean seed"),
        ("-m seed=range(3,3)", "no jobs"),
        ("-m gamma=interval(0,1)", "hydra/sweeper=optuna"),
        ("-m seed=1,2 hydra.run.dir=x", "use hydra.sweep.dir"),
        ("-m seed=1,2 resume=x", "resume=auto"),
        ("hydra/launcher=joblib", "add -m"),
        ("hydra.sweep.dir=x", "add -m"),
        ("-m hydra/sweeper=optuna", "nothing to search"),
        ("-m hydra/sweeper=optuna gamma=interval(0,2)", "gamma=2"),
        ("-m hydra/sweeper=optuna tau=tag(log,interval(0,1))", "cannot be searched"),
        ("-m hydra/sweeper=optuna tau=0,1 hydra.sweeper.n_trials=0", "hydra.sweeper.n_trials=0"),
        ("-m seed=1,2 hydra/launcher=joblib hydra.launcher.n_jobs=0", "n_jobs=0"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(train, tmp_path, arguments, message):
    with pytest.raises(UserError, match=re.escape(message)):
        train(arguments)
    assert not list(tmp_path.iterdir())


def test_slurm_is_refused_where_there_is_none(train, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(UserError, match="submitit_local"):
        train("-m seed=1,2 hydra/launcher=slurm")
    assert not list(tmp_path.iterdir())


def test_a_missing_engine_is_named_with_its_install_command(train, monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(UserError, match=re.escape('pip install ".[ray]"')):
        train("-m seed=1,2 hydra/launcher=ray")


def test_a_folder_that_is_in_use_or_holds_runs_is_refused(train, tmp_path):
    with FileLock(tmp_path / "x/.sweep/lock"), pytest.raises(UserError, match="Another sweep"):
        train("-m seed=1,2 hydra.sweep.dir=x")
    (tmp_path / "x/seed=1/checkpoints").mkdir(parents=True)
    (tmp_path / "x/seed=1/checkpoints/last.pt").touch()
    with pytest.raises(UserError, match="resume=auto"):
        train("-m seed=1,2 hydra.sweep.dir=x")


def test_jobs_get_distinct_folders_inside_the_sweep_whatever_their_values():
    values = ["../a", ".._a", "'${a}'", "a b", "a/b", "é", "è", "x" * 300 + "1", "x" * 300 + "2"]
    names = {folder_name([f"dataset={value}", "gamma=0.9"], {"dataset"}) for value in values}
    assert len(names) == len(values)
    assert all(re.fullmatch(r"dataset=[\w.-]{1,200}", name) for name in names)


def test_help_shows_the_groups_and_its_keys_and_examples_are_real(train, capsys):
    with pytest.raises(SystemExit):
        train("--help")
    text = capsys.readouterr().out
    assert all(f"\n{group}: " in text for group in GROUPS)
    main_keys = re.findall(r"^  (\S+)", text.split("Main keys:")[1].split("\n\n")[0], re.MULTILINE)
    assert "total_steps" in main_keys
    compose_job([f"{key}=1" for key in main_keys])
    examples = re.findall(r"^  python -m softq_torch.train (\w.*)", text, re.MULTILINE)
    assert examples
    for example in examples:
        compose_job(example.split()).config()
