from functools import partial

import gymnasium as gym
import pytest

from softq_torch.reporting.grouping import compare
from softq_torch.reporting.labels import label_groups
from softq_torch.reporting.reading import read_runs
from tests.helpers import stop_at
from tests.toys import Counter


def test_runs_that_learn_alike_are_one_group_and_the_best_group_is_first(tmp_path, write_run):
    incidental = {"device": "cuda", "log.every_steps": 5, "choices.experiment": "same"}
    for seed, score in enumerate([0, 10, 20, 1000]):
        write_run(f"a{seed}", score, {"seed": seed} | (incidental if seed else {}))
    write_run("b", 16, {"gamma": 0.5})
    (comparison,) = compare(read_runs(tmp_path / "runs"))
    rows = [(g.label, len(g.results), g.summary.iqm) for g in comparison.groups]
    assert rows == [("gamma=0.5", 1, 16), ("gamma=0.99", 4, 15)]


def test_envs_are_kept_apart(tmp_path, write_run):
    write_run("a")
    write_run("b", settings={"env.id": "Acrobot-v1", "env.max_episode_steps": None})
    write_run("c", settings={"env.kwargs.wind": True})
    write_run("d", settings={"env.max_episode_steps": 50})
    assert [comparison.env for comparison in compare(read_runs(tmp_path / "runs"))] == [
        "Acrobot-v1",
        "CartPole-v1",
        "CartPole-v1 env.kwargs.wind=true",
        "CartPole-v1 env.max_episode_steps=50",
    ]


def test_a_repeated_seed_counts_once_and_a_failed_repeat_displaces_nothing(tmp_path, write_run):
    write_run("a", 1)
    write_run("b", 2)
    write_run("c", 3, status="diverged")
    runs = read_runs(tmp_path / "runs")
    (group,) = compare(runs)[0].groups
    assert (len(group.results), group.left_out, group.summary.iqm) == (1, 2, 2)
    assert runs[0].problem.startswith("repeated: b ")


ONE_STEP = {"target": "one_step"}
TRACES = {"target": "retrace", "target.lam": "0.9"}
MANY = {f"learner.key{i}": "1" for i in range(18)}


@pytest.mark.parametrize(
    ("groups", "typed", "labels"),
    [
        ([ONE_STEP, TRACES], [[], []], ["target=one_step", "target=retrace"]),
        ([ONE_STEP, TRACES], [["target"], []], ["target=one_step", "(defaults)"]),
        (
            [ONE_STEP, TRACES, TRACES | {"target.lam": "0.5"}],
            [["target"]] * 3,
            ["target=one_step", "target=retrace target.lam=0.9", "target=retrace target.lam=0.5"],
        ),
        (
            [ONE_STEP | {"tau": "1"}, TRACES | {"tau": "1"}],
            [["tau", "target"], ["tau", "target.lam"]],
            ["target=one_step", "target.lam=0.9"],
        ),
        (
            [{"experiment": "a", "tau": "1"} | MANY, {"experiment": "null", "tau": "2"}],
            [["experiment"], []],
            ["experiment=a", "(defaults)"],
        ),
        ([{"tau": "1", "gamma": "0"}, {"tau": "2", "gamma": "1"}], [[], []], ["tau=1", "tau=2"]),
        ([MANY, {}], [[], []], ["learner.key0=1", "(defaults)"]),
        (
            [{"read_as.x": "a"}, {"read_as.x": "b"}],
            [["read_as"], []],
            ["read_as.x=a", "(defaults)"],
        ),
        ([TRACES], [["target"]], ["target=retrace"]),
    ],
)
def test_labels_show_what_was_chosen_and_only_as_much_more_as_they_must(groups, typed, labels):
    assert label_groups(groups, typed, [None] * len(groups)) == labels


def test_a_name_is_the_label_and_never_merges_other_settings(tmp_path, write_run):
    write_run("a", 4, {"log.group": "mine", "gamma": 0.5}, ["gamma=0.5"])
    write_run("b", 3, {"log.group": "same", "gamma": 0.5})
    write_run("c", 2, {"log.group": "same", "gamma": 0.7})
    labels = [group.label for group in compare(read_runs(tmp_path / "runs"))[0].groups]
    assert labels == ["mine", "same gamma=0.5", "same gamma=0.7"]


class Forgetful(Counter):
    def __init__(self, steps):
        super().__init__(steps)


def test_envs_from_factories_are_told_apart_and_their_seeds_kept_together(tmp_path, train):
    def closure(count):
        return lambda: Forgetful(count)

    cartpole = partial(gym.make, "CartPole-v1")
    factories = [
        cartpole,
        lambda: gym.make("Acrobot-v1"),
        lambda: cartpole(sutton_barto_reward=True),
        lambda: gym.wrappers.ClipReward(cartpole(), 0, 0.5),
        lambda: Counter(3),
        lambda: Counter(4),
        closure(3),
        closure(4),
        lambda: Forgetful(5),
        lambda: Forgetful(6),
        lambda: gym.wrappers.TransformReward(cartpole(), lambda reward: 2 * reward),
        lambda: gym.wrappers.TransformReward(cartpole(), lambda reward: 3 * reward),
    ]
    quick = "total_steps=6", "eval.episodes=1", "env.max_episode_steps=5"
    for factory in factories:
        train(*quick, env=factory)
    train(*quick, "seed=1", env=lambda: gym.make("CartPole-v1", render_mode="rgb_array"))
    seeds = {c.env: len(c.groups[0].results) for c in compare(read_runs(tmp_path))}
    assert sorted(seeds.values()) == [1] * 11 + [2]
    assert any(name.startswith("Counter(length=3") for name in seeds)


def test_a_run_that_a_callback_stopped_counts_with_its_last_evaluation(tmp_path, train):
    every = "eval.every_steps=100", "log.every_steps=50"
    _, stopped = train(*every, callback=stop_at(150))
    train(*every, "seed=1", callback=stop_at(50))
    runs = read_runs(tmp_path)
    (group,) = compare(runs)[0].groups
    assert (stopped["status"], stopped["final_eval"]) == ("interrupted", None)
    assert (group.scores, group.warned) == ([stopped["evals"][0]["mean"]], 1)
    assert runs[0].notes[0].startswith("A callback stopped it at step 15")
    assert runs[1].problem.startswith("no score")
