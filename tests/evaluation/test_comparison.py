import json
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import softq_torch
from softq_torch import UserError, compare
from softq_torch.evaluation.comparison import compare_pairs
from softq_torch.evaluation.rollouts import Episode
from tests import shop, toys
from tests.helpers import run, toy
from tests.shop import OwnDraws, SharedDraws, Shop, best, habit

SHOP = "env.id=tests.shop:Shop-v0"


@pytest.mark.parametrize("kind", [Shop, SharedDraws, OwnDraws])
def test_noise_that_no_action_changes_cancels(kind):
    found = compare(best, habit, env=partial(kind, noise=50), episodes=100)
    assert 1.4 < found["low"] < 2 < found["high"] < 2.6
    assert (found["verdict"], found["episodes"]) == ("better", 100)
    assert found["mean"] - found["baseline_mean"] == pytest.approx(found["difference"])
    assert found["info"].keys() == {"mistakes", "offers.made"}
    mistakes = found["info"]["mistakes"]
    assert (mistakes["mean"], mistakes["high"]) == pytest.approx((0, -found["low"]))


@pytest.mark.parametrize("kind", [Shop, SharedDraws, OwnDraws])
def test_a_policy_plays_the_episodes_that_a_function_of_it_does(train, kind):
    policy, result = train("env.kwargs.noise=5", env=kind)
    found = compare(result["run_dir"], lambda obs: policy.act(obs), env=kind, episodes=25)
    assert (found["low"], found["high"], found["verdict"]) == (0, 0, "not known")
    assert "env.kwargs={'noise': 5}" in found["notes"][0]


def test_one_env_object_that_alternates_its_scenarios_favours_neither():
    class Alternating(Shop):
        count = 0

        def reset(self, **arguments):
            self.count += 1
            return super().reset(**arguments)

        def step(self, action):
            return self.look(), 100.0 * (self.count % 2), True, False, {}

    assert compare(best, best, env=Alternating(), episodes=40)["verdict"] == "not known"


def test_it_stops_once_the_verdict_is_known_and_else_says_what_would_tell():
    assert compare(habit, best, env=Shop)["sentence"].startswith("The policy is worse than the")
    assert compare(habit, best, env=Shop)["episodes"] == 100
    close = compare(lambda obs: int(obs[1] > 0.12), habit, env=Shop, episodes=20)
    assert close["verdict"] == "not known"
    assert f"about {close['episodes_needed']:,} episodes would tell" in close["sentence"]


def test_looking_again_and_again_keeps_the_95_percent():
    rng = np.random.default_rng(0)

    def pairs(first, count):
        return [Episode(x, 1) for x in rng.normal(size=count)], [Episode(0.0, 1)] * count

    found = [compare_pairs(pairs, None, None, 1000) for _ in range(300)]
    assert np.mean([own["verdict"] != "not known" for own in found]) <= 0.05
    assert max(own["episodes"] for own in found) == 500  # the budget


def test_two_seeds_share_no_episode():
    starts = {0: set(), 1: set()}
    for seed, seen in starts.items():
        rule = lambda obs, seen=seen: seen.add(obs.tobytes()) or 0  # noqa: E731
        compare(rule, best, env=partial(Shop, length=1), episodes=50, seed=seed)
    assert len(starts[0] | starts[1]) == 100


def test_a_rule_that_remembers_is_reset_and_cannot_change_the_env():
    class Counting:
        def __init__(self):
            self.lengths = []

        def reset(self):
            self.lengths.append(0)

        def act(self, obs):
            self.lengths[-1] += 1
            action, obs[:] = best(obs), 0
            return action

    assert compare(rule := Counting(), best, env=Shop, episodes=4)["mean"] == 10
    assert rule.lengths == [10] * 4


def test_a_rules_amounts_reach_the_env_as_they_are():
    class Dial(Shop):
        action_space = spaces.Dict(turn=spaces.Box(0, 1, (1,)), gear=spaces.Discrete(3))

        def step(self, action):
            assert (action["turn"].shape, range(3)[action["gear"]]) == ((1,), action["gear"])
            return self.look(), float(action["turn"][0]), True, False, {}

    rules = (lambda obs, x=x: {"turn": x, "gear": np.float32(2)} for x in (0.123456, 1.5))
    found = compare(*rules, env=Dial, episodes=2)
    assert (found["mean"], found["baseline_mean"]) == pytest.approx((0.123456, 1.5))
    assert any("The baseline gave 2 actions outside" in note for note in found["notes"])


def test_a_rule_gets_the_mask_and_in_a_game_its_seat():
    highest, lowest = (lambda obs, mask, end=end: np.flatnonzero(mask)[end] for end in (-1, 0))
    assert compare(highest, lowest, env=toys.Masked, episodes=2)["difference"] == 2
    seats = set()

    def centre_first(obs, mask, agent):
        seats.add(agent)
        return next(cell for cell in (4, 0, 8, 2, 6, 1, 3, 5, 7) if mask[cell])

    at_random = lambda obs, mask: np.random.choice(np.flatnonzero(mask))  # noqa: E731
    assert compare(centre_first, at_random, env="classic/tictactoe-v3")["verdict"] == "better"
    assert seats == {"player_1", "player_2"}


def test_a_given_env_gets_the_runs_wrappers_once(train):
    wrapper = "env.wrappers=[{_target_:gymnasium.wrappers.ClipReward,max_reward:0.5}]"
    policy, _ = train(SHOP, wrapper, "env.frame_stack=2")
    clipped = lambda: gym.wrappers.ClipReward(Shop(), max_reward=0.75)  # noqa: E731
    means = [
        compare(policy, best, env, episodes=2)["baseline_mean"] for env in (None, Shop, clipped)
    ]
    assert means == [5, 5, 7.5]


def test_a_task_with_no_end_is_compared_for_each_step(train):
    policy, _ = train(SHOP, "env.kwargs.length=-1")
    found = compare(best, policy, episodes=5)
    assert found["reward_per_step"]["mean"] == 1
    assert " a step " in found["sentence"]


@pytest.mark.parametrize(
    ("policy", "arguments", "message"),
    [
        (lambda obs: 2, {"env": Shop}, r"The policy returned 2, which is no action of Discrete\(2"),
        (lambda obs: 0.5, {"env": Shop}, "no action of"),
        (lambda obs: None, {"env": Shop}, "returned None"),
        (lambda obs: [np.nan], {"env": "Pendulum-v1"}, "no action of Box"),
        (lambda obs, level: 0, {"env": Shop}, "function of one observation"),
        ("no/such/run", {"env": Shop}, "neither a run's folder nor"),
        (Shop, {"env": Shop}, "Give an object of that class"),
        (best, {}, "needs env="),
        (best, {"env": Shop, "dataset": "log.csv"}, "given both"),
        (best, {"env": Shop, "episodes": 1}, "from 2 up"),
        (best, {"env": Shop, "margin": -1}, "from 0 up"),
    ],
)
def test_bad_input_is_named(policy, arguments, message):
    with pytest.raises(UserError, match=message):
        compare(policy, best, **arguments)


def test_the_command_fails_unless_the_policy_is_known_to_be_good_enough(train):
    _, result = train(*toy("Counter"))
    same = run("evaluate", f"run={result['run_dir']}", f"baseline={result['run_dir']}", "margin=0")
    assert (same.returncode, json.loads(same.stdout)["good_enough"]) == (0, True)
    _, result = train(SHOP, "total_steps=10")
    worse = run("evaluate", f"run={result['run_dir']}", "baseline=tests.shop.best", "margin=0.5")
    assert (worse.returncode, json.loads(worse.stdout)["verdict"]) == (4, "worse")
    assert "not good enough for the margin of 0.5" in worse.stderr


@pytest.mark.parametrize("chances", [True, False])
def test_a_difference_from_a_log_is_far_surer_than_two_estimates(tmp_path, chances):
    log = shop.write_log(tmp_path / "log.csv", 1500, spread=20, chances=chances)
    found = compare(best, habit, dataset=log)
    assert 0.05 < found["low"] < 0.2 < found["high"] < 0.35
    assert (found["verdict"], found["episodes"]) == ("better", 1500)


def test_an_action_that_the_log_lacks_leaves_the_verdict_open(tmp_path):
    log = shop.write_log(tmp_path / "log.csv", 300)
    found = compare(lambda obs: 7 if obs[0] > 0.5 else best(obs), habit, dataset=log)
    assert found["verdict"] == "not known"
    assert "takes the action 7, which the log lacks" in found["notes"][0]


def test_a_policy_is_never_scored_on_the_episodes_that_it_learned_by_heart(tmp_path):
    """No action is better than another, but the policy remembers which ones were lucky."""
    rng = np.random.default_rng(0)
    seen, actions = rng.normal(size=(150, 12)), rng.integers(2, size=150)
    steps = {"action": actions, "reward": rng.normal(size=150), "done": np.ones(150, bool)}
    np.savez(log := tmp_path / "log.npz", obs=seen, behavior_prob=np.full(150, 0.5), **steps)
    settings = (
        "learner=offline total_steps=30_000 eval.held_out=0 prior=uniform tau=0.01 learner.lr=0.01"
    )
    policy, _ = softq_torch.fit(
        None, [*settings.split(), "env.id=null", f"dataset={log}", f"hydra.run.dir={tmp_path}/run"]
    )
    flattered = compare(lambda obs: policy.act(obs), lambda obs: 0, dataset=log)
    assert flattered["difference"] > 0.3
    found = compare(policy, lambda obs: 0, dataset=log)
    assert (found["verdict"], found["episodes"], found["folds"]) == ("not known", 150, 5)
    assert found["difference"] < flattered["difference"] - 0.25
