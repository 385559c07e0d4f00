import gymnasium as gym
import minari
import numpy as np
import pytest

import softq_torch
from softq_torch import UserError
from softq_torch.datasets.sources import read_episodes, specs_of
from softq_torch.replay.dataset import Dataset
from tests.helpers import built_learner, same_weights, stop_at, toy

# Three episodes: one terminates, one just stops, and one is truncated.
ARRAYS = {
    "observations": np.array([0, 1, 2, 0, 1, 0, 1, 2], np.float64)[:, None],
    "actions": np.array([0, 1, 1, 0, 1]),
    "rewards": np.array([1, 2, 1, 1, 2]),
    "terminated": np.array([0, 1, 0, 0, 0]),
    "truncated": np.array([0.0, 0, 0, 0, 1]),
    "episode_lengths": np.array([2, 1, 2]),
}
PAIRS = {
    "observations": np.array([0.0, 1, 0, 0, 1])[:, None],
    "next_observations": np.array([1.0, 2, 1, 1, 2])[:, None],
    "episode_lengths": None,
}


@pytest.fixture
def data(tmp_path):
    def write(**changes):
        arrays = {name: array for name, array in (ARRAYS | changes).items() if array is not None}
        np.savez(tmp_path / "data.npz", **arrays)
        return str(tmp_path / "data.npz")

    return write


@pytest.mark.parametrize("changes", [{}, PAIRS])
def test_episodes_are_laid_out_with_filler_and_an_unflagged_end_is_a_truncation(data, changes):
    episodes = read_episodes(data(**changes), None)
    dataset = Dataset.from_episodes(episodes, *specs_of(episodes))
    assert dataset.observations["obs"].ravel().tolist() == [0, 1, 2, 0, 1, 0, 1, 2]
    assert dataset.steps["valid"].tolist() == [1, 1, 0, 1, 0, 1, 1, 0]
    assert dataset.steps["terminated"].tolist() == [0, 1, 0, 0, 0, 0, 0, 0]
    assert dataset.steps["truncated"].tolist() == [0, 0, 0, 1, 0, 0, 1, 0]
    assert dataset.steps["rewards"].tolist() == [1, 2, 0, 1, 0, 1, 2, 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rewards": None}, "no array 'rewards'"),
        ({"episode_lengths": None}, "5 steps in 2 episodes need 7"),
        ({"episode_lengths": [2, 2]}, "add up to 5"),
        ({"episode_lengths": [1, 2, 2]}, "step 1 is flagged"),
        ({"terminated": [0, 2, 0, 0, 0]}, "0 and 1"),
        ({"rewards": [1, 2, np.nan, 1, 2]}, "'rewards' has a NaN or an infinity in row 2"),
        ({"rewards": list("abcde")}, "'rewards' must hold numbers"),
        ({"actions": [0, 1, 5, 0, 1]}, "action 5 of step 2"),
        ({"observations": np.zeros((8, 2))}, r"has shape \[1\]"),
        ({"observations": np.array([{}] * 8)}, "Python objects"),
        ({"behavior_log_prob": np.full(5, 0.5)}, "logarithms"),
        ({"format_version": 99}, "newer"),
    ],
)
def test_bad_data_is_explained(train, data, changes, message):
    with pytest.raises(UserError, match=message):
        train("learner=offline", f"dataset={data(**changes)}", *toy("Counter"))


def test_a_cut_or_missing_data_set_is_explained(tmp_path, data):
    path = tmp_path / "data.npz"
    data()
    path.write_bytes(path.read_bytes()[:300])
    for source, message in (
        (path, "truncated"),
        ("gone.npz", "no such file"),
        ("gone-v0", "neither"),
    ):
        with pytest.raises(UserError, match=message):
            read_episodes(str(source), None)


def test_a_target_that_needs_absent_probabilities_is_refused(train, data):
    with pytest.raises(UserError, match="one_step, tree_backup, soft_q_lambda"):
        train("learner=offline", f"dataset={data()}", "target=retrace")


def test_offline_learning_with_no_env_finds_the_datas_values(train, data):
    arrays = {"observations": [0, 1, 2] * 4, "actions": [0, 0, 0, 1, 1, 0, 1, 1]}
    arrays |= {"rewards": arrays["actions"], "terminated": [0, 1] * 4}
    path = data(**arrays, truncated=None, episode_lengths=None)
    policy, result = train(
        *f"learner=offline dataset={path} tau=0.5 gamma=0.9 total_steps=3e4".split(),
        "prior=uniform",
        "learner.batch_size=16",
        "learner.lr=0.005",
    )
    last_value = 0.5 * np.log((1 + np.exp(1 / 0.5)) / 2)
    assert policy.q_values(0) == pytest.approx(np.arange(2) + 0.9 * last_value, abs=0.03)
    assert (result["env_id"], result["final_eval"], result["status"]) == (None, None, "finished")
    assert result["steps"] == 64 * result["updates"]


def test_a_cloned_prior_takes_the_frequencies_of_the_datas_actions(train, data):
    arrays = {"observations": [0, 1] * 4, "actions": [0, 1, 1, 1], "rewards": [0] * 4}
    path = data(**arrays, terminated=[1] * 4, truncated=None, episode_lengths=None)
    policy, _ = train(
        *f"learner=offline dataset={path} prior=cloned tau=1e3 total_steps=2e4".split(),
        "learner.support_threshold=0.05",
        "learner.batch_size=16",
    )
    assert policy.probabilities(0) == pytest.approx([0.25, 0.75], abs=0.04)


def test_an_offline_run_resumes_exactly_but_not_on_other_data(train, data):
    overrides = "learner=offline", f"dataset={data()}", "prior=cloned", "log.every_steps=50"
    whole, parted = train(*overrides)[1], train(*overrides, callback=stop_at(150))[1]
    data(rewards=[9] * 5)
    with pytest.raises(UserError, match="not the data that this run learned from"):
        softq_torch.fit(overrides={"resume": parted["run_dir"]})
    data()
    softq_torch.fit(overrides={"resume": parted["run_dir"]})
    assert same_weights(whole["run_dir"], parted["run_dir"])


def test_a_data_set_fills_the_replay_and_is_not_joined_to_what_follows(data):
    with built_learner(*toy("Counter"), f"dataset={data()}") as (learner, _):
        filled = learner.buffer.head
        for _ in range(3):
            learner.advance()
        observations, steps = learner.buffer.read(0, learner.buffer.head)
    observations = observations["obs"].reshape(-1, 3)
    valid, ended = steps["valid"], steps["terminated"] | steps["truncated"]
    assert (valid[:filled].sum(), valid[filled:].sum()) == (5, 9)
    assert (np.diff(observations, axis=0)[valid] == 1).all()
    assert ended[:-1][valid[:-1] & ~valid[1:]].all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("env_id", ["CartPole-v1", "Blackjack-v1"])
def test_a_minari_data_set_trains_by_id_and_by_folder(train, tmp_path, monkeypatch, env_id):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    env, buffers = gym.make(env_id), []
    for seed in range(3):
        observation, over = env.reset(seed=seed)[0], False
        steps = []
        while not over:
            steps.append(env.step(0))
            over = steps[-1][2]
        seen, rewards, terminated, truncated, _ = map(list, zip(*steps, strict=True))
        seen = [observation, *seen]
        if isinstance(observation, tuple):
            seen = tuple(map(list, zip(*seen, strict=True)))
        buffers.append(
            minari.data_collector.EpisodeBuffer(
                observations=seen,
                actions=[0] * len(steps),
                rewards=rewards,
                terminations=terminated,
                truncations=truncated,
            )
        )
    stored = minari.create_dataset_from_buffers("mine/play-v0", buffers, env=env)
    assert read_episodes("mine/play-v0", None).lengths.sum() == stored.total_steps
    by_id = train("learner=offline", "dataset=mine/play-v0")[1]
    by_folder = train(
        "learner=offline", f"dataset={tmp_path}/minari/mine/play-v0", f"env.id={env_id}"
    )[1]
    assert same_weights(by_id["run_dir"], by_folder["run_dir"])
    assert by_folder["final_eval"]["episodes"] == 2
