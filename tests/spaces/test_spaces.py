import gymnasium as gym
import numpy as np
import pytest

from softq_torch.spaces.observations import ObservationSpec
from tests import toys
from tests.helpers import built_learner, same_weights, toy


@pytest.mark.parametrize("name", toys.OBSERVATION_SPACES)
def test_every_kind_of_observation_trains_and_acts(train, capsys, name):
    policy, result = train(*toy("Spaces", observations=name))
    assert result["updates"] > 0
    observation = toys.OBSERVATION_SPACES[name].sample()
    assert policy.act(observation) == 5 + policy.q_values(observation).argmax()
    assert capsys.readouterr().err.count("'mission' is left out") == (name == "nested")


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((84, 84), (0, 1)),
        ((4, 84, 84), (1, 2)),
        ((210, 160, 3), (0, 1)),
        ((3, 48, 64), (1, 2)),
        ((10, 10, 10), (0, 1)),
        ((7, 7, 20), (0, 1)),
        ((20, 7, 7), (1, 2)),
        ((4, 64, 64, 3), (1, 2)),
        ((4, 8), ()),
        ((2, 3, 4), ()),
    ],
)
def test_an_images_height_and_width_are_found(shape, axes):
    assert ObservationSpec.from_space(gym.spaces.Box(0, 1, shape)).leaves[0].spatial_axes == axes


@pytest.mark.parametrize(
    ("name", "count"), [("multi_discrete", 6), ("multi_binary", 4), ("box", 9)]
)
def test_compound_actions_are_listed_and_given_as_the_env_takes_them(train, name, count):
    policy, _ = train(
        *toy("Spaces", actions=name), f"env.action_bins={3 if name == 'box' else 'null'}"
    )
    actions = [policy.act(np.zeros(3), mask=mask) for mask in np.eye(count)]
    assert all(toys.ACTION_SPACES[name].contains(action) for action in actions)
    assert len(np.unique(actions, axis=0)) == count


@pytest.mark.parametrize(
    "overrides",
    [
        "env.id=Acrobot-v1",
        "env.id=MountainCar-v0",
        "env.id=Blackjack-v1",
        "env.id=Taxi",
        "env.id=Pendulum-v1 env.action_bins=5",
        "env.id=FrozenLake-v1 env.kwargs.is_slippery=false",
        "env.id=MiniGrid-Empty-5x5-v0",
        "env.vectorization=native",
        "experiment=atari learner.buffer_size=300 total_steps=100",
    ],
)
def test_well_known_envs_need_no_code(train, overrides):
    _, result = train(*overrides.split(), "env.max_episode_steps=30")
    assert (result["status"], result["final_eval"]["episodes"]) == ("finished", 2)
    assert result["updates"] > 0


@pytest.mark.parametrize("source", ["info", "observation"])
def test_masks_hold_in_acting_and_in_the_next_states_value(train, source):
    settings = "tau=0.5", "gamma=1", "behavior=uniform", "total_steps=2500"
    policy, result = train(*toy("Masked", source=source), *settings, "learner.update_every_steps=6")
    masks = toys.Masked.MASKS
    first, second = ({"state": t, "action_mask": masks[t]} for t in range(2))
    given = [{"obs": first}, {"obs": second}]
    if source == "info":
        given = [{"obs": t, "mask": masks[t]} for t in range(2)]
    value_over_legal = 0.5 * np.log((1 + np.exp(1 / 0.5)) / 2)
    assert policy.q_values(**given[0])[1:] == pytest.approx(
        np.array([1, 2]) + value_over_legal, abs=0.05
    )
    assert policy.probabilities(**given[1])[2] == 0
    assert result["final_eval"]["mean"] == 2 + 1


@pytest.mark.parametrize(
    "variation",
    [
        "env.kwargs.reuse=true",
        "env.kwargs.reward_type=int",
        "env.kwargs.reward_type=float32",
        "env.kwargs.reward_type=int8",
        "env.vectorization=subprocess",
    ],
)
def test_an_envs_habits_do_not_change_what_is_learned(train, variation):
    plain = train(*toy("Counter", length=0))[1]
    varied = train(*toy("Counter", length=0), variation)[1]
    assert same_weights(plain["run_dir"], varied["run_dir"])


def test_wrappers_apply_and_clipping_leaves_the_logged_returns_raw():
    clip = "{_target_:gymnasium.wrappers.ClipReward,max_reward:2}"
    wrappers = f"[{clip},gymnasium.wrappers.FlattenObservation]"
    overrides = *toy("Counter"), f"env.wrappers={wrappers}", "env.clip_rewards=true"
    with built_learner(*overrides) as (learner, parts):
        for _ in range(3):
            learner.advance()
        assert (learner.buffer.read(0, 3)[1]["rewards"] == 1).all()
        assert parts.collector.pop_episodes()[0] == (1 + 2 + 2, 3)
