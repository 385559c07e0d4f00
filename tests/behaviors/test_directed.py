import gymnasium as gym
import numpy as np
import pytest

import softq_torch
from softq_torch import UserError
from softq_torch.policies import Rarity
from softq_torch.tabular import FiniteMDP, MDPEnv, soft_value_iteration
from tests.helpers import built_learner, toy

LOCK = "env.id=tests.hidden:Lock-v0"
FULL = "env.num_envs=16", "learner.batch_size=16", "learner.sequence_length=8"


def at_the_lock(train, noise):
    logs = []
    task = LOCK, "env.kwargs.length=7", f"env.kwargs.noise={noise}", *FULL
    return train("experiment=sparse", *task, "total_steps=11000", callback=logs.append)[1], logs


def test_the_policy_opens_a_lock_that_chance_does_not(train):
    result, logs = at_the_lock(train, noise=0)
    assert result["final_eval"]["mean"] == 1  # chance has 0.0001
    seen = [scalars["exploration/values_seen"] for scalars in logs]
    assert seen == sorted(seen)
    assert seen[0] < seen[-1]


def test_a_noisy_screen_holds_the_explorer_only_if_it_is_not_muted(train, monkeypatch):
    def opened():
        return max(scalars["train/episode_return"] for scalars in at_the_lock(train, noise=8)[1])

    assert opened() > 0.2
    monkeypatch.setattr(Rarity, "_watch_for_noise", lambda *_: None)
    assert opened() < 0.02


def test_a_run_that_never_saw_a_reward_names_the_preset(train):
    [sentence, *_] = train(LOCK)[1]["warnings"]
    assert "experiment=sparse" in sentence


def test_the_saved_policy_has_the_tasks_own_q_star(train):
    rng = np.random.default_rng(1)
    mdp = FiniteMDP.from_arrays(rng.dirichlet(np.ones(4), (4, 2)), rng.normal(size=(4, 2)))
    settings = (
        "gamma=0.7",
        "tau=0.5",
        "total_steps=6000",
        "env.max_episode_steps=20",
        *FULL,
        "learner.update_every_steps=16",
        "learner.lr=0.005",
        "learner.average_rate=0.03",
    )
    policy, _ = train("behavior=directed", *settings, env=lambda: MDPEnv(mdp))
    optimum = soft_value_iteration(mdp, 0.7, 0.5)
    assert np.array([policy.q_values(state) for state in range(4)]) == pytest.approx(
        optimum, abs=0.12
    )


def test_the_explorer_keeps_to_the_mask_and_to_the_prior():
    overrides = *toy("Masked"), "behavior=directed", "prior=fixed", "prior.probs=[1,0,1]"
    with built_learner(*overrides) as (learner, _):
        while learner.steps < 200:
            learner.advance()
        steps = learner.buffer.read(0, learner.buffer.head)[1]
    assert set(steps["actions"][steps["valid"]]) == {0, 2}
    assert np.isfinite(steps["behavior_log_prob"]).all()


def test_it_needs_a_replay(tmp_path):
    with pytest.raises(UserError, match="learner=replay"):
        softq_torch.fit(None, ["learner=online", "behavior=directed", f"hydra.run.dir={tmp_path}"])


class Room(gym.Env):
    """Nothing changes for 12 steps, and the sixth pays ``high`` more than the others."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(4)

    def __init__(self, usual=0.0, high=0.0):
        self.usual, self.high = usual, high

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return 0, {}

    def step(self, action):
        self.t += 1
        return 0, self.usual + self.high * (self.t == 6), False, self.t == 12, {}


gym.register("Room-v0", Room)
ROOM = f"env.id={__name__}:Room-v0", "behavior=directed", "behavior.epsilon=0", "env.num_envs=10"


def test_in_a_loop_every_second_env_of_the_policy_tries_each_action_in_turn():
    with built_learner(*ROOM, "behavior.share_start=0", "behavior.share_end=0") as (learner, _):
        for _ in range(12):
            learner.advance()
        actions = learner.buffer.read(0, 12)[1]["actions"]
    takes_turns = (np.sort(actions.T.reshape(10, 3, 4)) == np.arange(4)).all((1, 2))
    assert takes_turns.tolist() == [False, True] * 5


@pytest.mark.parametrize(
    ("usual", "high", "share"), [(0, 1, 0.6), (-9, 1, 0.6), (9, 0, 1), (0, -1, 1)]
)
def test_explorers_hand_over_at_a_high_reward_whatever_its_sign(usual, high, share):
    rewards = f"env.kwargs.usual={usual}", f"env.kwargs.high={high}"
    with built_learner(*ROOM, *rewards, "behavior.share_start=1") as (learner, _):
        for _ in range(8):
            learner.advance()
        assert learner.metrics()["exploration/share_of_envs"] == pytest.approx(share)


class Levers(Room):
    """Every action leads to the same states. At the sixth step, the third one pays ``high``."""

    observation_space = gym.spaces.Discrete(13)

    def step(self, action):
        self.t += 1
        reward = self.usual + self.high * (self.t == 6 and action == 2)
        return self.t, reward, self.t == 12, False, {}


gym.register("Levers-v0", Levers)


@pytest.mark.parametrize(("usual", "high", "returns"), [(-9, 1, True), (0, -1, False)])
def test_the_explorer_returns_to_a_rare_high_reward_whatever_its_sign(usual, high, returns):
    task = f"env.id={__name__}:Levers-v0", f"env.kwargs.usual={usual}", f"env.kwargs.high={high}"
    exploring = "behavior=directed", "behavior.share_start=1", "behavior.share_end=1"
    found = 0
    for seed in "seed=0", "seed=1":  # the envs share one explorer, so a run is nearly one draw
        with built_learner(*task, *exploring, *FULL, "total_steps=3000", seed) as (learner, _):
            while learner.steps < 3000:
                learner.advance()
            rewards = learner.buffer.latest_steps(5 * 13)["rewards"]
        found += np.count_nonzero(rewards == usual + high)
    assert (found / (2 * 5 * 16) > 0.7) == returns
