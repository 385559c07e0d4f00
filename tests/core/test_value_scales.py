"""Q is the mean return, whatever the size of the rewards and however rare the large ones are."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import softq_torch
from softq_torch.core.actions import ActionFactors
from softq_torch.core.adaptive_scale import AdaptiveScale
from softq_torch.core.scale import VALUES, RewardSample
from softq_torch.envs.collect.collector import EpisodeLengths
from softq_torch.spaces.actions import ActionSpec
from tests.helpers import built_learner, same_weights, stop_at
from tests.quiz import BEST, Quiz


def fit(env, folder, steps, callback=None, **more):
    settings = {"total_steps": steps, "eval.every_steps": 0, "hydra.run.dir": folder}
    return softq_torch.fit(env, settings | more, callback)


def fitted_map():
    output_map = AdaptiveScale(ActionFactors(ActionSpec(np.arange(2))), "separate").double()
    output_map._set([1, 2], [1, 1, 2, 5])
    return output_map


def value_of(output_map, outputs):
    mapped = output_map.mapped(outputs - output_map.centre, VALUES)[0]
    return output_map.offset + output_map.gains[VALUES] * mapped


def test_the_map_is_increasing_and_its_gradient_is_its_slope():
    outputs = torch.linspace(-7, 7, 14_001).double().requires_grad_()
    mapped, slopes = fitted_map().mapped(outputs, VALUES)
    assert torch.equal(mapped[6000:8000], outputs[6000:8000])
    assert mapped[-1] > 1e3
    assert slopes[-1] == slopes[-1000]
    assert torch.allclose(mapped.diff() / 1e-3, slopes[1:], rtol=0.01)
    assert torch.equal(torch.autograd.grad(mapped.sum(), outputs)[0], slopes)


@pytest.mark.parametrize("output", [-5.0, -1.0, 0.0, 2.0, 6.0])
def test_a_change_of_scale_leaves_the_typical_value_where_it_was(output):
    output_map, output = fitted_map(), torch.tensor(output).double()
    value = value_of(output_map, output).item()
    output_map.move([5, 40], [1, 1, 0.5, 3], value, 0.3)
    assert output_map.centre == pytest.approx(0.3 * output)
    assert value_of(output_map, output).item() == pytest.approx(value)


@pytest.mark.parametrize("wild", [-1e9, 1e9, 1e-17])
def test_a_few_wild_rewards_do_not_move_the_typical_one(wild):
    rewards = np.random.default_rng(0).choice([0, 2, 2, 3.0], 1000)
    rewards[::50] = wild
    assert RewardSample.of(rewards, centre=False).size == 2


class Gamble(gym.Env):
    """The second action pays 1, but ``rare`` once in 500 times, which may come a step late."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(2)

    def __init__(self, rare, ends=False, late=False):
        self.rare, self.ends, self.late = rare, ends, late
        self.bets = self.hits = self.state = 0

    def reset(self, *, seed=None, options=None):
        self.state = 0
        return 0, {}

    def step(self, action):
        if self.state:
            return 0, self.rare, True, False, {}
        self.bets += action
        if action and self.bets % 500 == 250:  # evenly, so that the sample has the true mean
            self.state = int(self.late)
            return self.state, 0.0 if self.late else self.rare, self.ends, False, {}
        return 0, 1.0 if action else 0.5, False, False, {}


@pytest.mark.parametrize(
    ("rare", "kind", "more"),
    [
        (-5000, {}, {}),
        (5000, {"ends": True}, {}),
        (-5000, {"ends": True}, {"experiment": "paper", "tau": 0.01}),
        (-5000, {"late": True}, {}),
    ],
)
def test_a_rare_reward_counts_at_its_true_mean(tmp_path, rare, kind, more):
    gamma, settings = 0.5, {"behavior": "uniform", "env.num_envs": 4, "eval.episodes": 0}
    settings |= {"learner.recency": 0}
    policy, _ = fit(lambda: Gamble(rare, **kind), tmp_path, 30_000, gamma=gamma, **settings, **more)
    safe, bet = policy.q_values(0)
    mean = 0.998 + 0.002 * rare * (gamma if "late" in kind else 1)
    assert bet - safe == pytest.approx(mean - 0.5, rel=0.3)


@pytest.mark.parametrize(
    ("env", "overrides"), [("Fined", {}), ("Fined", {"network.head": "shared"}), ("Billed", {})]
)
def test_small_gaps_are_learned_beside_a_huge_penalty(tmp_path, env, overrides):
    stopping = {"eval.every_steps": 2000, "eval.stop_at_return": BEST}
    result = fit(f"tests.quiz:{env}Quiz-v0", tmp_path, 50_000, **stopping, **overrides)[1]
    assert result["final_eval"]["mean"] == BEST


def test_a_run_that_meets_a_huge_penalty_resumes_bit_for_bit(train):
    settings = "env.id=tests.quiz:FinedQuiz-v0", "env.kwargs.chance=0.05", "total_steps=1500"
    first = train(*settings, "log.every_steps=100", callback=stop_at(900))[1]["run_dir"]
    softq_torch.fit(None, {"resume": first})
    assert same_weights(first, train(*settings)[1]["run_dir"])


class Repriced(Quiz):
    """After 100 steps of its own, an answer is worth ``factor`` times as much."""

    def __init__(self, factor):
        self.factor = factor

    def mark(self, action):
        return super().mark(action) * (self.factor if self.age > 100 else 1)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_the_scale_follows_the_rewards_down_and_up_with_no_jump(tmp_path, factor):
    logs = []
    often = {"learner.update_every_steps": 16, "log.every_steps": 128}
    small = {"learner.buffer_size": 2000, "learner.final_lr_fraction": 1}
    policy, _ = fit(lambda: Repriced(factor), tmp_path, 20_000, logs.append, **often, **small)
    scales = np.log10([log["values/scale"] for log in logs if "values/scale" in log])
    assert scales[-1] == pytest.approx(np.log10(factor), abs=0.6)
    assert np.abs(np.diff(scales[5:])).max() < 0.1
    assert policy.act_batch(np.eye(3)).tolist() == [0, 1, 2]


@pytest.mark.parametrize("constant", [-1e4, 1e4])
def test_a_constant_in_every_reward_of_a_fixed_length_task_changes_nothing(tmp_path, constant):
    def env():
        return gym.wrappers.TransformReward(Quiz(), lambda reward: reward + constant)

    policy, result = fit(env, tmp_path, 8000, gamma=0.5)
    assert result["final_eval"]["mean"] == pytest.approx(BEST * (1 + constant), abs=1e-6)
    # The quiz does not show its round, so an end comes with a chance of 1 in 8.
    assert policy.q_values([1, 0, 0])[0] == pytest.approx(constant / (1 - 0.5 * 7 / 8), rel=0.05)


@pytest.mark.parametrize(
    ("episodes", "fixed"),
    [("..T ..T ..T", True), (".c ..T ..c", True), ("..T .T", False), (".T ...", False)],
)
def test_lengths_are_fixed_until_an_episode_outlasts_a_termination(episodes, fixed):
    """T terminates, c is a cut, and a space is the filler step."""
    lengths = EpisodeLengths()
    for episode in episodes.split():
        for age, step in enumerate(episode, 1):
            lengths.include(np.array([age]), np.array([step == "T"]))
    assert lengths.fixed == (3 if fixed else None)


def test_the_reward_for_staying_alive_is_not_taken_away():
    def noisy(reward):
        return 100 + np.random.random()

    with built_learner("total_steps=600") as (learner, parts):
        for episodes in parts.collector.envs.each:
            episodes.env = gym.wrappers.TransformReward(episodes.env, noisy)
        while learner.steps < 600:
            learner.advance()
        assert parts.agent.scale.reward_constant == 0


class Tightrope(gym.Env):
    """One of 8 actions goes on and pays 0.1. The others end the episode, and the first pays 0.5.

    At γ = 0.9 going on is worth 1, which is less than its KL would cost.
    """

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(8)

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, {0: 0.5, 7: 0.1}.get(action, 0.0), action != 7, False, {}


@pytest.mark.parametrize(
    ("learner", "more", "goes_on"),
    [
        ("replay", {}, True),
        ("online", {}, True),
        ("replay", {"prior": "uniform"}, False),
        ("online", {"prior": "uniform"}, False),
        ("online", {"auto_tau.charge_kl": True}, False),
    ],
)
def test_no_episode_is_ended_to_escape_the_kl_unless_the_user_asks_to_have_it_charged(
    tmp_path, learner, more, goes_on
):
    settings = {"auto_tau.min": 0.5, "auto_tau.max": 0.5, "eval.episodes": 0, "gamma": 0.9}
    settings |= {"network": "table"} if learner == "online" else {"learner.update_every_steps": 8}
    policy, _ = fit(Tightrope, tmp_path, 4000, learner=learner, **settings, **more)
    assert (policy.act(0) == 7) == goes_on


@pytest.mark.parametrize(("few", "scale"), [(100, 100), (-100, 1)])
def test_a_few_good_states_set_the_scale_and_a_few_ruined_ones_do_not(few, scale):
    q = torch.linspace(0.9, 1.1, 100)[:, None].repeat(1, 2)
    q[:5] = few
    with built_learner() as (_, parts):
        values = parts.agent.scale
        values.sizes.reward = 1.0
        for _ in range(150):
            values.follow(q, None, error=0.0, pace=1.0)
    assert values.sizes.value == pytest.approx(scale, rel=0.05)


def test_the_level_of_a_long_horizon_is_found_in_a_short_run(tmp_path):
    """Random play earns 1/3 a step, and the policy 1, for ever."""

    class Endless(Quiz):
        def step(self, action):
            observation, reward, ended, _, info = super().step(action)
            return observation, reward, False, ended, info

    policy, _ = fit(Endless, tmp_path, 20_000, gamma=0.99, **{"eval.episodes": 0})
    assert policy.q_values([1, 0, 0])[0] == pytest.approx(100, rel=0.1)


class Late(gym.Env):
    """Only the last of 30 steps pays: 1 for naming the first step's cue, and else −1."""

    observation_space, action_space = gym.spaces.Box(0, 30, (2,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left, self.cue = 30, self.np_random.integers(2)
        return np.float32([self.left, self.cue]), {}

    def step(self, action):
        self.left -= 1
        reward = (2.0 * (action == self.cue) - 1) * (not self.left)
        return np.float32([self.left, self.cue]), reward, not self.left, False, {}


gym.register("Late-v0", Late)


def test_where_rewards_are_rare_the_error_of_a_gap_of_one_reward_counts_in_full():
    with built_learner(f"env.id={__name__}:Late-v0", "total_steps=3000") as (learner, parts):
        while learner.steps < 1500:
            learner.advance()
        agent, slopes = parts.agent, []
        for gap in np.arange(0, 8, 0.05):
            agent.network.mlp.output.bias.data.copy_(torch.tensor([0, -gap]))
            estimates = agent.estimate({"obs": torch.tensor([[1.0, 0]])})
            if estimates.q.diff().abs() < 1:
                slopes.append(estimates.values.slopes.max().item())
        assert 80 < len(slopes) < 160, "the gap of one reward lies in the tail"
        assert max(slopes) < 2


@pytest.mark.parametrize(("value", "ran_away"), [(100.0, False), (1e4, True)])
def test_values_above_any_return_are_noticed(value, ran_away):
    with built_learner() as (learner, _):
        while not learner.updates:
            learner.advance()
        learner.parts.agent.scale.follow(torch.full((4, 2), value), None, 0.0, 0.5)
        assert learner.parts.agent.scale.has_run_away == ran_away


@pytest.mark.parametrize(("fraction", "moves"), [(0, False), (1, True)])
def test_at_the_end_the_scales_move_only_if_the_weights_do(fraction, moves):
    with built_learner(f"learner.final_lr_fraction={fraction}") as (learner, parts):
        while learner.steps < 300:
            learner.advance()
        before = parts.agent.scale.sizes.value
        while learner.steps < 600:
            learner.advance()
        assert (parts.agent.scale.sizes.value != before) == moves


def test_a_large_reward_counts_until_it_has_left_the_replay():
    gym.register("Repriced-v0", Repriced, kwargs={"factor": 1e-3})
    settings = "env.id=Repriced-v0", "learner.buffer_size=3000", "learner.update_every_steps=999"
    with built_learner(*settings, "total_steps=9000") as (learner, parts):
        while learner.steps < 9000:
            learner.advance()
            is_in_the_replay = learner.buffer.flat("rewards").max() == 1
            assert (
                learner.steps < 100
                or not is_in_the_replay
                or parts.agent.scale.sizes.largest_reward > 0.5
            )
        assert parts.agent.scale.sizes.largest_reward < 0.002


def centred_scale(*usual_rewards):
    """Each sample has rewards within 1 of its usual one, in episodes of a fixed length."""
    scale = AdaptiveScale(ActionFactors(ActionSpec(np.arange(2))), "separate")
    scale.start(0.99, is_inherited=False)
    for usual in usual_rewards:
        scale.observe(usual + np.linspace(-1, 1, 101), ends=0, length=500, pace=1)
        scale.sizes.is_fitted = True
    return scale


@pytest.mark.parametrize("first", [-2000, 2000])
@pytest.mark.parametrize("base", [-1e4, 0, 1e4])
def test_the_extreme_rewards_are_measured_from_the_present_constant(first, base):
    """A tail that is steeper than any reward needs lets the values run away into it."""
    sizes = centred_scale(base + first, *[base + 10] * 30).sizes
    extremes = sizes.largest_penalty, sizes.largest_reward
    assert extremes == pytest.approx((2011, 1) if first < 0 else (1, 1991), abs=0.01)


def test_q_stays_where_it_was_when_the_constant_moves():
    """Episodes that start together make the usual reward swing, and Q must not swing with it."""
    scale = centred_scale(-2000, *[-10] * 30)
    assert scale.constant == pytest.approx(-10)
    duration = scale.duration.item()
    assert scale.offset.item() + scale.constant * duration == pytest.approx(-2000 * duration, 1e-4)


@pytest.mark.parametrize("legal", [None, [True, True, False, True]])
def test_the_gradient_of_a_gap_in_the_tail_does_not_shift_the_whole_row(legal):
    """No shift mends that error, so the weights would follow it without end."""
    log_prior = None if legal is None else torch.tensor([legal]).double().log()
    outputs = torch.tensor([[2.0, 1.5, 9.0 if legal else 0.0, -4.0]]).double().requires_grad_()
    advantages = fitted_map().advantages(outputs, log_prior).values[0]
    assert advantages[3] - advantages[0] < -10, "the last action lies in the tail"
    [[gradient]] = torch.autograd.grad(advantages[3] - advantages[0], outputs)
    assert gradient.sum() == pytest.approx(0, abs=1e-12)
    assert gradient[3] > 1
    assert legal is None or gradient[2] == 0
    assert torch.equal(advantages, fitted_map().advantages(outputs.detach(), log_prior).values[0])
