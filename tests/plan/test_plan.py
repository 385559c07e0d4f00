"""What a run infers is decided once, before training, and said."""

import json
from pathlib import Path

import gymnasium as gym
import pytest

import softq_torch
from softq_torch import UserError
from tests.envs.test_clocks import Shift
from tests.helpers import run, stop_at, toy

PENDULUM, ROWS = "env.id=Pendulum-v1", "env.id=tests.fixtures.envs:StoredRows-v0"


def lines(result, topic):
    return [line for line in result["plan"] if line["topic"] == topic]


@pytest.mark.parametrize(
    ("overrides", "topic", "words", "source", "key"),
    [
        ([], "Reads", "a vector of 4", "read", "network.read_as"),
        ([ROWS], "Reads", "a set of 6", "guessed", "network.read_as"),
        ([ROWS], "Actions", "the first 6 choose among", "guessed", "env.actions_pick_rows"),
        ([ROWS, "network.read_as=vector"], "Reads", "a vector of 12", "declared", "read_as"),
        ([PENDULUM], "Preset", "control", "guessed", "experiment=none"),
        ([PENDULUM, "experiment=control"], "Preset", "control", "declared", "experiment"),
        ([PENDULUM], "Actions", "1,331", "read", "env.action_bins"),
        ([PENDULUM, "env.action_bins=5"], "Actions", "5 evenly", "declared", "env.action_bins"),
        ([], "Masks", "no masks", "guessed", "env.action_mask"),
        ([*toy("Masked"), "env.action_mask=off"], "Masks", "no masks", "declared", "action_mask"),
        ([], "Ends", "bootstraps", "guessed", "env.time_limit"),
        (["env.time_limit=ends"], "Ends", "ends the task", "declared", "env.time_limit"),
        (["env.id=classic/tictactoe-v3"], "Game", "2 agents, rivals", "guessed", "game.kind"),
        (["env.id=classic/tictactoe-v3"], "Game", "the greedy policy", "guessed", "eval.greedy"),
        (
            ["env.wrappers=[gymnasium.wrappers.NormalizeReward]"],
            "Scaling",
            "skips NormalizeReward",
            "guessed",
            "env.normalizers",
        ),
    ],
)
def test_each_line_says_where_it_came_from_and_which_key_sets_it(
    train, overrides, topic, words, source, key
):
    policy, result = train("plan=true", *overrides)
    [line] = (own for own in lines(result, topic) if words in own["value"])
    assert line["source"] == source
    assert key in line["key"]
    assert policy is None
    assert not Path(result["run_dir"]).exists()


@pytest.mark.parametrize(("shows", "watches"), [([3, 2, 1, 0], True), ([0, 1, 5, 2], False)])
def test_a_clock_is_watched_only_where_the_probe_saw_one(train, shows, watches):
    [line] = lines(train("plan=true", env=lambda: Shift(shows))[1], "Ends")
    assert ("counts the steps" in line["value"]) == watches


def test_a_log_has_a_plan(train, tmp_path):
    rows = "".join(f"{step % 5},{step % 2 * 2},1,{int(step % 2)},x\n" for step in range(80))
    (log := tmp_path / "log.csv").write_text(f"obs,action,profit,done,note\n{rows}")
    keys = "learner=offline", f"dataset={log}", "dataset_format.columns.reward=profit"
    result = train("plan=true", *keys)[1]
    assert lines(result, "Reads")[0]["source"] == "guessed"
    assert "reward is profit" in lines(result, "Columns")[0]["value"]
    assert "only the 2 actions" in lines(result, "Support")[0]["value"]
    assert lines(result, "Log")[0]["value"] == "8 of 40 episodes are set aside"
    assert lines(result, "Masks")[0]["key"] == "dataset_format.columns"


def test_the_plan_is_printed_and_stored_and_a_resumed_run_keeps_it(train, capsys):
    planned = train("plan=true", PENDULUM)[1]["plan"]
    capsys.readouterr()
    run_dir = train(PENDULUM, "log.every_steps=50", callback=stop_at(100))[1]["run_dir"]
    printed = capsys.readouterr().out
    assert all(f"{line['value']}  ({line['source']})" in printed for line in planned)
    softq_torch.fit(None, {"resume": run_dir})
    stored = Path(run_dir, "result.json").read_text()
    assert json.loads(stored)["plan"] == planned
    assert softq_torch.fit(None, {"resume": run_dir, "plan": True})[1]["plan"] == planned
    assert Path(run_dir, "result.json").read_text() == stored


def test_the_command_prints_the_plan_and_stops(tmp_path):
    done = run("train", "plan=true", cwd=tmp_path)
    assert (done.returncode, list(tmp_path.rglob("*.*"))) == (0, [])
    assert "Reads:   obs [4] as a vector of 4  (read)  [network.read_as]" in done.stdout
    assert "Training on" not in done.stdout


def test_every_step_beyond_the_probe_is_one_of_training(train):
    class Counted(gym.Wrapper):
        steps = 0

        def step(self, action):
            Counted.steps += 1
            return super().step(action)

    def counted():
        return Counted(gym.make("CartPole-v1"))

    train("plan=true", "eval.episodes=0", env=counted)
    probing, Counted.steps = Counted.steps, 0
    trained = train("eval.episodes=0", env=counted)[1]["steps"]
    assert Counted.steps == probing + trained


def test_plan_takes_only_true_or_false(train):
    with pytest.raises(UserError, match="plan=please: it must be true or false"):
        train("plan=please")
