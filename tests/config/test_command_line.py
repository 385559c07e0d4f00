import re
import sys

import pytest
import yaml

from softq_torch import UserError
from softq_torch.config.command_line import run_hydra
from softq_torch.config.job import compose_job
from softq_torch.config.overrides import prepare
from softq_torch.config.suggestions import suggestion
from tests.helpers import ROOT


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Return the configs that the command would train with."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    (tmp_path / "mine/experiment").mkdir(parents=True)
    (tmp_path / "mine/experiment/good.yml").write_text("gamma: 0.5")
    (tmp_path / "mine/experiment/bad.yml").write_text("gamma: 5")

    def command(line):
        configs = []
        monkeypatch.setattr(sys, "argv", ["train", *line.split()])
        run_hydra(configs.append)
        return configs

    return command


def test_overrides_on_both_sides_of_a_flag_keep_their_order(command):
    [config] = command("seed=1 tau=2 --config-dir mine experiment=good seed=3")
    assert (config.seed, config.tau, config.gamma) == (3, 2, 0.5)


def test_a_good_config_is_printed(command, capsys):
    assert command("seed=4 --cfg job experiment=good --config-dir mine") == []
    printed = yaml.safe_load(capsys.readouterr().out)
    assert (printed["seed"], printed["gamma"]) == (4, 0.5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--cfg job learner.rl=1", "learner.rl=1: .* no such setting"),
        ("-c all -cd mine experiment=bad", "gamma=5: it must be less"),
        ("--learning-rate 0.1", "key=value.* Did you mean learner.lr"),
        ("--config-dir mine/experiment/good.yml", "not a folder"),
        ("experiment=good", "add --config-dir"),
        ("--config-dir mine hydra.sweep.dir=x", "add -m"),
    ],
)
def test_a_bad_command_is_refused_and_prints_no_config(command, capsys, line, message):
    with pytest.raises(UserError, match=message):
        command(line)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("key", "ours"),
    [
        ("learning_rate", "learner.lr"),
        ("learner.learning_rate", "learner.lr"),
        ("+n_envs", "env.num_envs"),
        ("buffer_size", "learner.buffer_size"),
        ("learner.gamma", "gamma"),
    ],
)
def test_a_foreign_or_misplaced_key_gets_ours(key, ours):
    with pytest.raises(UserError, match=re.escape(f"Did you mean {ours}?")):
        compose_job([f"{key}=1"]).config()


def test_each_name_in_the_sb3_table_suggests_a_key_of_its_row():
    rows = re.findall(
        r"^\| (`.*) \| (.*) \|$", (ROOT / "docs/from_sb3.md").read_text("utf-8"), re.M
    )
    named = [(n, ours) for theirs, ours in rows for n in re.findall(r"`(\w+)[`=]", theirs)]
    assert len(named) > 25
    for name, ours in named:
        if name not in ("gamma", "tau", "seed", "device", "save_replay_buffer"):
            hint = suggestion(name)
            keys = re.findall(r"`([\w.]+)", ours)
            assert any(key in hint for key in keys) or hint.startswith(" Drop it:"), name


def test_evaluation_arguments_need_no_plus_and_a_source_run_no_quotes():
    prepared = prepare(["eval.env_kwargs.level=2", "init_from=my runs/a=1"])
    assert prepared == ["++eval.env_kwargs.level=2", "init_from='my runs/a=1'"]
