import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import softq_torch
from softq_torch import UserError
from softq_torch.datasets.sources import read_episodes
from softq_torch.evaluate import EvaluateArguments, evaluate
from tests.helpers import same_weights, stop_at

CUES, WORDS = np.eye(3, dtype=np.float32), ["none", "call", "e-mail"]
OFFLINE = "learner=offline", "learner.batch_size=16", "total_steps=12000", "gamma=0"


def quiz(skill=1 / 3, episodes=200):
    """Five cues an episode. Naming one pays 1, which the logger does with the chance ``skill``."""
    rng, rows = np.random.default_rng(0), 5 * episodes
    cues, is_right = rng.integers(3, size=rows), rng.random(rows) < skill
    named = np.where(is_right, cues, (cues + rng.integers(1, 3, rows)) % 3)
    columns = {f"obs_{n}": CUES[cues, n] for n in range(3)}
    return pd.DataFrame(
        columns | {"action": named, "reward": 1.0 * is_right, "done": np.arange(rows) % 5 == 4}
    )


def saved(table, tmp_path, name="log.csv"):
    table.to_csv(tmp_path / name, index=False)
    return tmp_path / name


def corridor(episodes=150):
    """Each step right succeeds four times in five. The third ends the episode, and pays 1."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(episodes):
        place = 0
        for time in range(6):
            action = int(rng.random() < 0.6)
            after = place + (action and rng.random() < 0.8)
            ends = {"terminated": after == 3, "truncated": time == 5 and after < 3}
            step = {"obs": place, "next_obs": after, "action": action, "reward": int(after == 3)}
            rows.append(step | ends | {"propensity": 0.6 if action else 0.4})
            if (place := after) == 3:
                break
    return pd.DataFrame(rows)


@pytest.mark.parametrize("dropped", [[], ["propensity"]])
def test_a_rules_interval_holds_its_exact_return(tmp_path, dropped):
    exact = 1 - (0.2**6 + 6 * 0.8 * 0.2**5 + 15 * 0.8**2 * 0.2**4)
    found = softq_torch.estimate(lambda place: 1, saved(corridor().drop(columns=dropped), tmp_path))
    assert found["low"] < exact < found["high"] < found["low"] + 0.4
    assert found["verdict"] == "better"


def ring(episodes=60, length=40):
    """Action 1 mostly moves on round five places, and being at the last pays 1."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(episodes):
        place = 0
        for time in range(length):
            action = int(rng.random() < 0.5)
            after = (place + (action and rng.random() < 0.8)) % 5
            step = {"obs": place, "next_obs": after, "action": action, "reward": int(place == 4)}
            rows.append(step | {"truncated": time == length - 1})
            place = after
    return pd.DataFrame(rows)


def test_a_long_episode_that_no_logged_one_follows_gets_a_narrow_interval(tmp_path):
    moves = np.eye(5) * 0.2 + np.eye(5, k=1) * 0.8
    moves[4, 4] = 1
    exact = sum(np.linalg.matrix_power(moves, time)[0, 4] for time in range(40))
    found = softq_torch.estimate(lambda place: int(place < 4), saved(ring(), tmp_path))
    assert found["low"] < exact < found["high"] < found["low"] + 3


def test_the_loggers_own_rule_is_worth_the_logs_mean(tmp_path):
    table = quiz(skill=1, episodes=30).assign(reward=np.random.default_rng(0).normal(size=150))
    found = softq_torch.estimate(lambda cue: cue.argmax(), saved(table, tmp_path))
    assert found["mean"] == pytest.approx(found["logged_mean"])
    assert found["verdict"] == "not known"


def test_a_rule_that_never_ends_its_episode_is_told_to_outlast_the_log(tmp_path):
    table = ring(episodes=5).drop(columns="truncated").assign(reward=-1)
    table["done"] = (table.obs == 4) & (table.next_obs == 0)
    table = table.drop(columns="next_obs")[: np.flatnonzero(table.done)[-1] + 1]
    found = softq_torch.estimate(lambda place: 0, saved(table, tmp_path))
    assert found["high"] > -np.diff(np.flatnonzero(table.done)).max() - 5 > found["mean"]
    assert "outlast" in found["notes"][-1]


def test_rewards_that_depend_on_a_hidden_clock_are_not_mixed_across_times(tmp_path):
    table = quiz()
    table["reward"] *= np.arange(len(table)) % 5 == 0
    table.loc[np.arange(len(table)) % 5 > 0, "action"] = 0  # so a jump would favour first steps
    table.loc[table.index % 15 == 7, "action"] = 1
    found = softq_torch.estimate(lambda cue: cue.argmax() % 2, saved(table, tmp_path))
    assert found["mean"] == pytest.approx(2 / 3, abs=0.15)


def test_a_worse_rule_is_called_so_and_an_unseen_action_is_not_judged(tmp_path):
    log = saved(quiz(skill=0.7), tmp_path)
    assert softq_torch.estimate(lambda cue: (cue.argmax() + 1) % 3, log)["verdict"] == "worse"
    unseen = softq_torch.estimate(lambda cue: 0, saved(quiz(skill=1), tmp_path))
    assert unseen["verdict"] == "not known"
    assert unseen["seen"] == pytest.approx(1 / 3, abs=0.06)
    assert unseen["low"] < 5 / 3 < unseen["high"]
    assert "next to never took" in unseen["notes"][0]


def test_a_rules_words_are_checked_against_the_logs(tmp_path):
    table = quiz(episodes=8).assign(obs_Kind="new")
    log = saved(table.assign(action=np.take(WORDS, table.action)), tmp_path)
    found = softq_torch.estimate(lambda row: "CALL" if row["Kind"] and row["0"] else "mail", log)
    assert found["notes"][0].startswith("The rule takes the action 'mail', which the log lacks.")
    with pytest.raises(UserError, match=r"must always return one of .*'e-mail'"):
        softq_torch.estimate(lambda row: None, log)


def test_a_rare_good_action_is_found_and_its_worth_is_told(train, tmp_path, capsys):
    table = quiz(skill=0.06)
    table["action"] = np.take(WORDS, table.action)
    table.loc[900:, "action"] = table.action[900:].str.upper()
    log = saved(table, tmp_path)
    policy, result = train(*OFFLINE, f"dataset={log}", "eval.every_steps=8000", "log.csv=true")
    assert capsys.readouterr().out.splitlines()[-1] == "The policy is better than the log."
    assert [policy.act(cue) for cue in CUES] == WORDS
    assert result["estimate"]["episodes"] == 40
    assert result["estimate"]["low"] < 5.01 < result["estimate"]["high"] + 0.02
    assert result["best_estimate"]["episodes"] == 20
    assert "estimate/low" in (tmp_path / "run0/progress.csv").read_text()
    evaluate(EvaluateArguments(run=result["run_dir"], dataset=str(log)))
    assert json.loads(capsys.readouterr().out.splitlines()[0]) == result["estimate"]


def test_held_out_episodes_teach_nothing_and_the_run_resumes_exactly(train, tmp_path):
    table = quiz(episodes=20)
    task = "learner=offline", f"dataset={saved(table, tmp_path)}"
    policy, whole = train(*task)
    part = train(*task, "log.every_steps=50", callback=stop_at(150))[1]
    softq_torch.fit(None, {"resume": part["run_dir"]})
    assert same_weights(whole["run_dir"], part["run_dir"])
    table.loc[np.isin(table.index // 5, policy._agent.blueprint["log"]["held_out"]), "reward"] = 99
    saved(table, tmp_path)
    assert same_weights(whole["run_dir"], train(*task)[1]["run_dir"])


@pytest.mark.parametrize("jitter", [0, 0.05], ids=["a few amounts", "any amount"])
def test_amounts_and_categories_need_no_env(train, tmp_path, jitter):
    table, colours = quiz(), ["red", "green", "blue"]
    table = table.assign(
        obs_colour=np.take(colours, table.filter(like="obs_").to_numpy().argmax(1))
    )
    table["action"] = 18.5 + table.action / 2 + jitter * np.sin(table.index)
    log = saved(table.drop(columns=["obs_0", "obs_1", "obs_2"]).assign(obs_age=0.5), tmp_path)
    policy = train(*OFFLINE, f"dataset={log}", "eval.held_out=0")[0]
    chosen = [policy.act({"colour": colour, "age": 0.5}) for colour in colours]
    assert chosen == pytest.approx([18.5, 19, 19.5], abs=1e-6 + 2 * jitter)
    assert policy.act(["Blue", 0.5]) == chosen[2]
    assert policy.act({"Colour": "blue", "Age ": 0.5}) == chosen[2]
    with pytest.raises(ValueError, match="'pink'"):
        policy.act(["pink", 0.5])


def test_rllibs_time_limits_stay_time_limits(tmp_path):
    table = quiz(episodes=4)
    seen = table.filter(like="obs_").to_numpy()
    columns = {"eps_id": table.index // 5, "obs": list(seen), "new_obs": list(seen + 0)}
    columns["new_obs"] = [*seen[1:5], CUES[0] * 2, *seen[6:10], CUES[0] * 2, *seen[11:], CUES[0]]
    flags = {"terminateds": False, "truncateds": table.done, "dones": table.done}
    pd.DataFrame(columns | flags | {"actions": table.action, "rewards": table.reward}).to_parquet(
        tmp_path / "log.parquet"
    )
    episodes = read_episodes(str(tmp_path / "log.parquet"), None)
    assert episodes.lengths.tolist() == [5] * 4
    assert not episodes.steps["terminated"].any()


def test_a_folder_of_parts_with_tensors_and_maps_is_one_log(tmp_path):
    table = quiz(episodes=11)
    seen = np.arange(55 * 6, dtype=np.float32).reshape(55, 2, 3)
    gauges = pa.array(
        [[("heat", float(n)), ("load", 1.0)] for n in range(55)], pa.map_(pa.string(), pa.float32())
    )
    parts = {"obs_grid": pa.FixedShapeTensorArray.from_numpy_ndarray(seen), "obs_gauges": gauges}
    whole = pa.table(parts | {name: table[name] for name in ("action", "reward", "done")})
    for part in range(11):
        pyarrow.parquet.write_table(whole.slice(5 * part, 5), tmp_path / f"part-{part}.parquet")
    (tmp_path / "_SUCCESS").touch()
    found = read_episodes(str(tmp_path), None).observations
    real = np.arange(66) % 6 < 5
    assert np.array_equal(found["obs.grid"][real], seen)
    assert found["obs.gauges_heat"][real, 0].tolist() == list(range(55))


def test_units_are_skipped_an_unused_end_is_noticed_and_a_huge_cell_refused(tmp_path, caplog):
    caplog.set_level("INFO", "softq_torch")
    header, *rows = saved(quiz(episodes=2).assign(is_last=0), tmp_path).read_text().splitlines()
    (log := tmp_path / "units.csv").write_text("\n".join([header, "m/s2,kg,,-,EUR,,", *rows]))
    assert read_episodes(str(log), None).lengths.tolist() == [5, 5]
    assert "line 2 holds units" in caplog.text
    assert "'is_last' looks like the end" in caplog.text
    log.write_text("\n".join([header, *rows, "x" * 2_000_000 + ",0,0,0,0,0,0"]))
    with pytest.raises(UserError, match=r"^.{20,400}$"):
        read_episodes(str(log), None)


def test_a_short_offline_run_reaches_the_level_of_its_values(train, tmp_path):
    log = saved(quiz().rename(columns={"done": "truncated"}), tmp_path)
    task = f"dataset={log}", "gamma=0.9", "tau=0.01", "prior=uniform", "eval.held_out=0"
    policy = train(*OFFLINE, *task, "total_steps=16000")[0]
    assert policy.q_values(CUES[0])[0] == pytest.approx(10, abs=1.5)
