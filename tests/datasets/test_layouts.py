"""Random episodes, written in each layout that other tools use, and read back."""

import base64
import json
import pickle

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from softq_torch import UserError
from softq_torch.datasets.sources import read_episodes
from softq_torch.datasets.table import LogFormat


def random_episodes(seed):
    rng = np.random.default_rng(seed)
    return [
        {
            "obs": rng.normal(size=(length + 1, 2)).round(3).astype(np.float32),
            "action": rng.integers(3, size=length),
            "reward": rng.normal(size=length).round(3).astype(np.float32),
        }
        for length in rng.integers(2, 7, rng.integers(2, 6))
    ]


def rows_of(episodes):
    return pd.DataFrame(
        {"episode": number, "obs_x": x, "obs_y": y, "action": action, "reward": reward}
        | {"done": step == len(own["action"]) - 1}
        for number, own in enumerate(episodes)
        for step, ((x, y), action, reward) in enumerate(zip(*own.values(), strict=False))
    )


def json_lines(episodes, folder):
    steps = [
        {"state": {"x": row.obs_x, "y": row.obs_y}, "action": row.action, "reward": row.reward}
        | {"done": row.done}
        for row in rows_of(episodes).itertuples()
    ]
    (folder / "log.jsonl").write_text("".join(json.dumps(step) + "\r\n" for step in steps))
    return "log.jsonl", {}


def flag_for_going_on(episodes, folder):
    rows = rows_of(episodes)
    rows.assign(not_terminal=1.0 - rows.pop("done")).to_csv(folder / "log.csv", index=False)
    return "log.csv", {}


def ids_alone(episodes, folder):
    rows_of(episodes).drop(columns="done").to_csv(folder / "log.csv", index=False)
    return "log.csv", {"episodes": "terminated"}


def row_for_the_final_observation(episodes, folder):
    finals = pd.DataFrame([own["obs"][-1] for own in episodes], columns=["obs_x", "obs_y"])
    rows = pd.concat([rows_of(episodes), finals.assign(episode=finals.index)])
    rows.sort_values("episode", kind="stable").to_csv(folder / "log.csv", index=False)
    return "log.csv", {}


def offsets(episodes, folder):
    obs, acts, rews = (np.concatenate([own[k] for own in episodes]) for k in episodes[0])
    cuts = np.cumsum([len(own["action"]) for own in episodes[:-1]])
    ends = np.ones(len(episodes), bool)
    np.savez(folder / "log.npz", obs=obs, acts=acts, rews=rews, indices=cuts, terminal=ends)
    return "log.npz", {}


def arrays_for_each(pattern):
    def write(episodes, folder):
        with h5py.File(folder / "log.h5", "w") as file:
            for number, own in enumerate(episodes, 8):  # so that 10 sorts before 9 as text
                for name, values in (own | {"terminated": True}).items():
                    file[pattern.format(name=name, number=number)] = values
        return "log.h5", {}

    return write


def partitions(episodes, folder):
    rows = rows_of(episodes)
    rows.to_parquet(folder / "log", partition_cols=["episode"], index=False)
    rows.drop(columns="episode")[:0].to_parquet(folder / "log/episode=0/0.parquet", index=False)
    return "log", {}


LAYOUTS = {
    own.__name__: own
    for own in (json_lines, flag_for_going_on, ids_alone, row_for_the_final_observation, offsets)
} | {
    "partitions": partitions,
    "numbered arrays": arrays_for_each("{name}_{number}"),
    "numbered groups": arrays_for_each("data/demo_{number}/{name}"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32))
def test_every_layout_gives_back_its_episodes(tmp_path_factory, layout, seed):
    episodes, folder = random_episodes(seed), tmp_path_factory.mktemp("layout")
    name, keys = LAYOUTS[layout](episodes, folder)
    read = read_episodes(str(folder / name), None, LogFormat(**keys), None)
    assert read.lengths.tolist() == [len(own["action"]) for own in episodes]
    for own, theirs in ("action", "actions"), ("reward", "rewards"):
        np.testing.assert_allclose(read.steps[theirs], np.concatenate([e[own] for e in episodes]))
    assert np.flatnonzero(read.steps["terminated"]).tolist() == list(read.lengths.cumsum() - 1)
    seen = np.split(read.observations["obs"], (read.lengths + 1).cumsum()[:-1])
    for found, own in zip(seen, episodes, strict=True):
        np.testing.assert_allclose(found[:-1], own["obs"][:-1])


def test_single_decisions_need_their_key_and_are_then_an_episode_each(tmp_path):
    rows = rows_of(random_episodes(0)).drop(columns=["done", "episode"])
    rows.to_csv(path := tmp_path / "log.csv", index=False)
    with pytest.raises(UserError, match=r"dataset_format\.episodes=single"):
        read_episodes(str(path), None, LogFormat(), None)
    read = read_episodes(str(path), None, LogFormat(episodes="single"), None)
    assert read.lengths.tolist() == [1] * len(rows)
    assert read.steps["terminated"].all()


def test_a_permuted_tensor_is_read_as_its_user_has_it(tmp_path):
    grids = np.arange(24, dtype=np.float32).reshape(4, 3, 2)
    kind = pa.fixed_shape_tensor(pa.float32(), [2, 3], permutation=[1, 0])
    stored = pa.FixedSizeListArray.from_arrays(grids.swapaxes(1, 2).ravel(), 6)
    columns = {"obs": pa.ExtensionArray.from_storage(kind, stored), "action": [0, 1, 0, 1]}
    columns |= {"reward": [0.0] * 4, "done": [False, False, False, True]}
    pyarrow.parquet.write_table(pa.table(columns), path := tmp_path / "log.parquet")
    read = read_episodes(str(path), None, LogFormat(), None)
    np.testing.assert_array_equal(read.observations["obs"][:4], grids)


def test_packed_observations_are_refused(tmp_path):
    rows = rows_of(random_episodes(0))
    packed = [pa.compress(pickle.dumps(np.ones(9) * x), "lz4", asbytes=True) for x in rows.obs_x]
    rows = rows.filter(regex="^(?!obs)").assign(obs=[base64.b64encode(x).decode() for x in packed])
    rows.to_parquet(path := tmp_path / "log.parquet")
    with pytest.raises(UserError, match="compressed pickle"):
        read_episodes(str(path), None, LogFormat(), None)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"obs": [1, 2], "action": 0, "rew', "line 2 is not one whole JSON object"),
        ('{"obs": [1], "action": 0, "reward": 1, "done": false}', r"line 2.*shape \[2\]"),
        ('{"obs": [1, 2], "action": 0, "done": false}', "line 2.*reward"),
    ],
)
def test_a_fault_in_json_lines_is_named_with_its_line(tmp_path, line, message):
    sound = '{"obs": [1, 2], "action": 0, "reward": 1, "done": false}'
    (path := tmp_path / "log.jsonl").write_text("\n".join([sound, line, sound, sound]))
    with pytest.raises(UserError, match=message):
        read_episodes(str(path), None, LogFormat(), None)


def test_json_text_that_is_a_number_or_a_gap_makes_no_column_of_words(tmp_path):
    steps = zip(["n/a", 2.5, "3.5"], ["1e5", "7c1e", "1e5"], strict=True)
    rest = {"action": 0, "reward": "1.5", "done": True}
    lines = (json.dumps({"obs_level": level, "obs_user": user} | rest) for level, user in steps)
    (path := tmp_path / "log.jsonl").write_text("\n".join(lines))
    read = read_episodes(str(path), None, LogFormat(), None)
    np.testing.assert_array_equal(read.observations["obs.level"][::2], [np.nan, 2.5, 3.5])
    assert read.words == {"obs.user": ["1e5", "7c1e"]}
    assert read.steps["rewards"].tolist() == [1.5] * 3
