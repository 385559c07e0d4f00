import logging
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces

from softq_torch import UserError
from softq_torch.datasets import text
from softq_torch.datasets.sources import read_episodes, specs_of
from softq_torch.datasets.table import LogFormat
from softq_torch.replay.dataset import Dataset
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import ObservationSpec
from tests.helpers import same_weights

# One episode terminates, and one just stops.
CLEAN = """episode,obs_0,obs_1,action,reward,done
0,0.5,1,0,1.5,0
0,1.5,-2,1,2,1
1,2.5,3,1,3,0
1,3.5,4,0,4,0
1,4.5,5,1,5,0
"""
LAID_OUT = {
    "obs": [[0.5, 1], [1.5, -2], [1.5, -2], [2.5, 3], [3.5, 4], [4.5, 5], [4.5, 5]],
    "actions": [0, 1, 0, 1, 0, 1, 0],
    "rewards": [1.5, 2, 0, 3, 4, 5, 0],
    "terminated": [0, 1, 0, 0, 0, 0, 0],
    "truncated": [0, 0, 0, 0, 0, 1, 0],
    "valid": [1, 1, 0, 1, 1, 1, 0],
}
D4RL = {
    "observations": np.array([[0.5, 1], [1.5, -2], [2.5, 3], [3.5, 4], [4.5, 5]]),
    "actions": np.array([0, 1, 1, 0, 1]),
    "rewards": np.array([1.5, 2, 3, 4, 5]),
    "terminals": np.array([0, 1, 0, 0, 0], bool),
    "timeouts": np.array([0, 0, 0, 0, 1], bool),
}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def laid_out(path, space=None, masked=False, **settings):
    specs = None
    if space is not None:
        specs = ObservationSpec.from_space(space, masked), ActionSpec(np.arange(2))
    episodes = read_episodes(str(path), None, LogFormat(**settings), specs)
    dataset = Dataset.from_episodes(episodes, *(specs or specs_of(episodes)))
    return {name: array.tolist() for name, array in (dataset.observations | dataset.steps).items()}


@pytest.fixture
def csv(tmp_path):
    def read(content, *arguments, **settings):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return laid_out(path, *arguments, **settings)

    return read


FORMS = {
    "clean": CLEAN,
    "decimal commas": GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": GERMAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.replace("\n0,", "\nJosé,").replace("\n1,", "\nJosè,").encode("cp1252"),
    "capitals": CLEAN.upper(),
    "words": CLEAN.replace(",0\n", ",FALSE\n").replace(",1\n", ",TRUE\n\n"),
    "title": "Rewards, by episode\n\n" + GERMAN,
    "empty rows": GERMAN.replace("\n", "\r\n;;;;;\r\n  \r\n\r\n"),
    "spaces": CLEAN.replace(",", " , ").replace("-", "−"),
    "brackets": CLEAN.replace("-2", "(2)"),
    "trailing minus": CLEAN.replace("-2", "2-"),
    "trailing delimiter": CLEAN.replace("\n", ",\n").replace("done,", "done"),
    "extra columns": CLEAN.replace("\n", ',"a, b"\n').replace('"a, b"', "action_name", 1),
    "repeated header": CLEAN.replace("1,2.5", CLEAN.split()[0] + "\n1,2.5"),
    "no episodes": "\n".join(line.partition(",")[2] for line in CLEAN.split()),
    "interleaved": "\n".join(CLEAN.split()[i] for i in (0, 1, 3, 4, 2, 5)),
    "out of order": "\n".join(
        f"{CLEAN.split()[i]},{step}"
        for i, step in [(0, "step"), (2, 1), (5, 2), (3, 0), (1, 0), (4, 1)]
    ),
}


@pytest.mark.parametrize("cells_at_once", [12, 1000])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_csv_file_gives_the_same_steps(csv, monkeypatch, form, cells_at_once):
    monkeypatch.setattr(text, "_CELLS_AT_ONCE", cells_at_once)
    assert csv(FORMS[form]) == LAID_OUT


@pytest.mark.parametrize("cells_at_once", [12, 1000])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "Title\n\n" + CLEAN.replace("1,3.5,4,0", "\n1,3.5,4,"),
            "line 8, column 'action': the val",
        ),
        (CLEAN.replace("\n0,0.5", '\n"a\nb",0.5').replace(",4,0\n", ",NaN,0\n"), "line 6, .*'rew"),
        (CLEAN.replace("\n1,3.5", "\n,3.5"), "line 5, column 'episode'"),
        (CLEAN.replace("4,0,4", "4,sell,4"), "line 5, column 'action': 'sell' is not a number"),
        (CLEAN.replace(",5,0", ",5,2"), "line 6, column 'done': 2 must be true or false"),
        (CLEAN.replace("2.5", "2,5"), "line 4 has more cells"),
        (CLEAN.replace("3.5,4", "3,5,4,0"), "line 5 has more cells"),
        (CLEAN.replace("3.5", '"3.5'), "line 5 opens a quote"),
        (GERMAN.replace("3,5", "3.5"), "line 5, column 'obs_0': .*decimal mark is ','"),
        (CLEAN.replace("reward", "profit"), "dataset_format.columns.reward=NAME"),
        (CLEAN.replace("obs_1", "Obs_0"), "two columns"),
        ("episode,step,obs,action,reward,done\n0,0,0,0,0,0\n0,0,0,0,0,0", "step 0 twice"),
        ("episode,obs,action,reward,done\n0,0,0,0,0\n1,0,0,0,0", "no step is followed"),
        (CLEAN.split()[0], "no steps"),
        ("", "no steps"),
    ],
)
def test_a_fault_is_named_with_its_place(csv, monkeypatch, content, message, cells_at_once):
    monkeypatch.setattr(text, "_CELLS_AT_ONCE", cells_at_once)
    with pytest.raises(UserError, match=message):
        csv(content)


def test_an_ambiguous_number_needs_a_key_or_another_number(csv):
    content = "obs;action;reward;done\n0;0;7;0\n1;1;1.234;1\n"
    with pytest.raises(UserError, match=r"line 3, column 'reward'.*dataset_format\.decimal=point"):
        csv(content)
    assert csv(content, decimal="comma")["rewards"][1] == 1234
    assert csv(content, decimal="point")["rewards"][1] == pytest.approx(1.234)
    assert csv(content.replace(";7;", ";7,5;"))["rewards"][:2] == [7.5, 1234]


def test_a_decimal_comma_is_found_after_any_number_of_whole_rows(csv):
    assert csv("obs;action;reward;done\n" + "0;0;1;0\n" * 3000 + "0;1;2,5;1")["rewards"][-2] == 2.5


def test_keys_name_the_columns_and_the_encoding(csv):
    content = "x2,x10,x1,Cena,Množství,Zisk,done\n2,10,1,9,1,5,1\n".encode("cp1250")
    columns = {"obs": ["cena", "x*"], "action": "množství", "reward": "Zisk"}
    assert csv(content, columns=columns, encoding="cp1250")["obs"][0] == [9, 1, 2, 10]
    with pytest.raises(UserError, match="none of: episode"):
        csv(CLEAN, columns={"rewrad": "reward"})
    with pytest.raises(UserError, match="not an encoding"):
        csv(CLEAN, encoding="ansi-ish")


def test_numbered_columns_follow_their_numbers(csv):
    numbers = sorted(map(str, range(12)))
    content = ",".join(f"obs_{n}" for n in numbers) + ",action_1,action_0,reward,done\n"
    found = csv(content + ",".join(numbers) + ",2,1,0,1")
    assert (found["obs"][0], found["actions"][0]) == (list(range(12)), 1 * 3 + 2)


def test_done_is_a_truncation_where_another_column_says_so(csv):
    for column, flags in ("truncated", "010"), ("terminated", "001"):
        rows = [f"{i},0,{i},{int(i > 0)},{flag}" for i, flag in enumerate(flags)]
        found = csv("\n".join([f"obs,action,reward,done,{column}", *rows]))
        assert found["obs"] == [0, 1, 1, 2, 2]
        assert (found["truncated"], found["terminated"]) == ([0, 1, 0, 0, 0], [0, 0, 0, 1, 0])


def test_next_observations_keep_a_truncated_step_unless_they_start_the_next_episode(csv):
    content = "obs,next_obs,action,reward,truncated\n0,1,0,1,0\n1,2,0,2,1\n5,6,0,3,0\n8,9,1,4,0"
    found = csv(content)
    assert found["obs"] == [0, 1, 2, 5, 6, 8, 9]
    assert found["rewards"] == [1, 2, 0, 3, 0, 4, 0]
    assert found["truncated"] == [0, 1, 0, 1, 0, 1, 0]
    found = csv(content.replace("1,2,0,2", "1,5,0,2").replace("8,9", "6,7"))
    assert (found["obs"], found["rewards"]) == ([0, 1, 1, 5, 6, 6], [1, 2, 0, 3, 4, 0])


def test_masks_and_probabilities_are_read(csv):
    content = "obs,mask_0,mask_1,action,propensity,reward,done\n0,1,1,0,0.5,0,0\n1,0,1,1,1,0,1"
    found = csv(content)
    assert found["action_mask"][:2] == [[1, 1], [0, 1]]
    assert np.exp(found["behavior_log_prob"][:2]) == pytest.approx([0.5, 1])
    with pytest.raises(UserError, match="line 3, column 'action': action 0 is forbidden"):
        csv(content.replace("1,0,1,1", "1,0,1,0"))


def test_an_env_gives_the_columns_their_shapes(csv):
    space = spaces.Dict({"cell": spaces.Discrete(9), "view": spaces.Box(0, 9, (2, 2))})
    rest = ",action,reward,done\n1,2,3,4,5,1,0,1"
    by_key = csv("obs_view_0,obs_view_1,obs_view_2,obs_view_3,obs.cell" + rest, space)
    assert (by_key["obs.cell"][0], by_key["obs.view"][0]) == (5, [[1, 2], [3, 4]])
    in_order = csv("obs_0,obs_1,obs_2,obs_3,obs_4" + rest, space)
    assert (in_order["obs.cell"][0], in_order["obs.view"][0]) == (1, [[2, 3], [4, 5]])
    with pytest.raises(UserError, match="the env's observation is"):
        csv("obs_a,obs_b,obs_c,obs_d,obs_cell" + rest, space)
    with pytest.raises(UserError, match="line 3, column 'action': action 7 is none of the 2"):
        csv(CLEAN.replace("-2,1", "-2,7"), spaces.Box(-9, 9, (2,)))


def write(path, arrays):
    if path.suffix == ".npz":
        np.savez_compressed(path, **arrays)
    elif path.suffix == ".parquet":
        pd.DataFrame({name: list(array) for name, array in arrays.items()}).to_parquet(path)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays | {"metadata/weights": np.zeros(3), "metadata/name": "sac"})
    return path


@pytest.mark.parametrize("suffix", [".npz", ".hdf5", ".parquet"])
def test_binary_formats_give_the_same_steps_and_name_their_faults(tmp_path, suffix):
    path = tmp_path / f"log{suffix}"
    assert laid_out(write(path, D4RL)) == LAID_OUT
    by_column = {"observations": np.asfortranarray(D4RL["observations"])}
    assert laid_out(write(path, D4RL | by_column)) == LAID_OUT
    with pytest.raises(UserError, match=r"row 3 .*column 'rewards': the value is missing"):
        laid_out(write(path, D4RL | {"rewards": np.array([1, 2, 3, np.nan, 5])}))
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(UserError, match="truncated, damaged"):
        laid_out(path)


def test_parquet_takes_structs_and_text_ids_and_refuses_ragged_lists(tmp_path):
    path = tmp_path / "log.parquet"
    columns = D4RL | {"episode": pd.Categorical(list("bbaaa"))}
    columns["observations"] = [{"x": x, "y": y} for x, y in D4RL["observations"]]
    pd.DataFrame(columns).to_parquet(path)
    assert laid_out(path) == LAID_OUT
    with pytest.raises(UserError, match=r"row 2 .*first row's shape"):
        laid_out(write(path, D4RL | {"observations": [[0, 1], [0, 1], [0], [0, 1, 2], [0, 1]]}))


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    path = write(tmp_path / "log.parquet", D4RL)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(UserError, match=r"pyarrow.*\[parquet\]"):
        laid_out(path)


def test_data_that_cannot_fit_is_refused_before_it_is_read(tmp_path):
    with h5py.File(tmp_path / "huge.hdf5", "w") as file:
        for name in D4RL:
            file.create_dataset(name, (10**13,), "f4", chunks=(1024,))
    with pytest.raises(UserError, match="GB of memory"):
        laid_out(tmp_path / "huge.hdf5")


def test_an_id_that_goes_on_after_an_end_starts_a_new_episode(csv, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("softq_torch"), "propagate", True)
    assert csv(CLEAN.replace("\n1,", "\n0,")) == LAID_OUT
    assert "whose id then goes on" in caplog.text


def test_a_csv_file_and_its_arrays_train_the_same_weights(train, tmp_path):
    (tmp_path / "log.csv").write_text(GERMAN.replace("reward", "Gewinn"))
    named = f"dataset={tmp_path / 'log.csv'}", "dataset_format.columns.reward=Gewinn"
    arrays = f"dataset={write(tmp_path / 'log.npz', D4RL)}"
    runs = train("learner=offline", *named)[1], train("learner=offline", arrays)[1]
    assert same_weights(runs[0]["run_dir"], runs[1]["run_dir"])
