import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch

import softq_torch
from softq_torch import UserError
from softq_torch.evaluate import EvaluateArguments, evaluate
from softq_torch.evaluation import video
from softq_torch.exporting.onnx import export_onnx
from softq_torch.networks.memory import Memory
from softq_torch.policies.policy import Policy, restore_agent
from softq_torch.spaces.actions import ActionSpec
from tests.helpers import brief, built_learner, checkpoint, same_weights, stop_at, toy
from tests.hidden import Password

ON = "network.memory=true"
PASSWORD = "env.id=tests.hidden:Password-v0"
# Weights and scales stand still, so that a stored state can be compared with a fresh one.
FROZEN = "learner.lr=1e-30", "network.normalize_observations=false", "network.gate_inputs=false"


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("password")
    settings = "env.num_envs=8", "learner.batch_size=16", "total_steps=7000", "eval.episodes=20"
    settings += ("learner.average_rate=0.1",)
    overrides = brief("experiment=memory", PASSWORD, *settings, f"hydra.run.dir={folder}")
    assert softq_torch.fit(None, overrides)[1]["final_eval"]["mean"] == 1
    return folder


def test_the_traces_are_the_latest_values_the_fading_sums_and_the_first_value():
    values = torch.arange(1.0, 9)[:, None]
    previous = torch.tensor([1.0, 0, 1, 1, 2, 1, 1, 2])[:, None]  # an episode starts at the second
    memory = Memory(None, 1, ActionSpec(np.arange(2)))
    last = memory(values, torch.full((8, memory.size), 99.0), previous, 8)[-1].view(9, 3)
    sums = [sum(v * (1 - 1 / scale) ** (8 - v) for v in range(2, 9)) for scale in (8, 48, 10_000)]
    assert last[:, 0] == pytest.approx([8, 7, 6, 5, 4, *sums, 2])
    assert last[:5, 1:].argmax(1).tolist() == [1, 0, 0, 1, 0]


def stepped_q_values(agent, buffer):
    """Play each env's stored steps one at a time, from the run's start."""
    observations, steps = buffer.read(0, buffer.head)
    names, q = [leaf.name for leaf in agent.observations.leaves], {}
    for env in range(buffer.num_envs):
        state = torch.zeros(1, agent.state_size)
        for row in range(buffer.head):
            place = row * buffer.num_envs + env
            seen = {name: torch.from_numpy(observations[name][place : place + 1]) for name in names}
            recalled = agent.recall(seen | {"state": state})
            q[place], state = agent(recalled)[0][0], recalled["recalled"].clone()
            state[0, -1] = steps["actions"][row, env] + 1
            state *= bool(steps["valid"][row, env])
    return q


@pytest.mark.parametrize(
    "overrides",
    [
        toy("Counter", length=7, end="truncated"),
        [*toy("Spaces", observations="nested", actions="multi_discrete"), "prior=ema"],
        ["network._target_=tests.toys.TinyNetwork"],
    ],
    ids=["vector", "image", "own network"],
)
@torch.no_grad()
def test_unrolling_a_sample_equals_stepping_even_after_the_replay_has_wrapped(overrides):
    common = ON, *FROZEN, *overrides, "learner.warmup_steps=900", "tau=1", "total_steps=1000"
    with built_learner(*common, "learner.buffer_size=45") as (learner, parts):
        whole = type(learner.buffer)(parts.agent.observations.layout(2), 99, 3, 0)
        add = learner.buffer.add
        learner.buffer.add = lambda step: (add(step), whole.add(step))
        for _ in range(40):
            with torch.enable_grad():
                learner.advance()
        expected = stepped_q_values(parts.agent, whole)
        batch = learner.buffer.batch(
            learner.buffer.recent_starts(60, 4, 0, 39), 4, torch.device("cpu")
        )
        q = parts.agent(parts.agent.recall(batch.observations, 5))[0]
    places = batch.places.ravel() + 45 * ((40 * 3 - batch.places.ravel()) // 45)
    assert not batch.valid.all()
    assert torch.allclose(q, torch.stack([expected[place] for place in places]), atol=1e-4)


def play(policy, word, peek=False):
    actions = []
    for observation in [1 + word, *[0] * 7, 3]:
        if peek:
            policy.q_values(2 - word), policy.probabilities(2 - word)
        actions.append(policy.act(observation))
    return actions[-1]


def test_act_carries_the_state_reset_clears_it_and_looking_leaves_it(learned):
    policy = softq_torch.load(learned)
    fresh = policy.q_values(3)
    for word in 0, 1, 1, 0:
        assert play(policy, word, peek=True) == word
        assert not np.allclose(policy.q_values(3), fresh)
        policy.reset()
        assert np.array_equal(policy.q_values(3), fresh)


def test_each_env_of_a_batch_has_its_own_state(learned):
    policy = softq_torch.load(learned)
    envs = gym.vector.SyncVectorEnv([Password, Password, lambda: Password(8)])
    observations, ended, rewards = envs.reset(seed=0)[0], np.zeros(3, bool), []
    for _ in range(60):
        observations, reward, terminated, truncated, _ = envs.step(policy.act_batch(observations))
        policy.reset(ended)
        ended = terminated | truncated
        rewards += list(reward[:2][ended[:2]])
    assert rewards == [1] * 12
    with pytest.raises(ValueError, match="reset"):
        policy.act(0)


def test_the_evaluate_command_and_the_film_carry_the_state(learned, capsys, monkeypatch):
    rewards, step = [], Password.step
    monkeypatch.setattr(Password, "step", lambda *a: rewards.append((r := step(*a))[1]) or r)
    monkeypatch.setattr(Password, "render", lambda _: np.zeros((2, 2, 3)), raising=False)
    with built_learner(PASSWORD, "env.num_envs=1") as (_, parts):
        [episodes], agent = parts.collector.envs.each, restore_agent(checkpoint(learned)["policy"])
        rewards.clear()
        for seed in range(8):
            list(video._frames(episodes, agent, seed, greedy=True))
    assert sum(rewards) == 8
    evaluate(EvaluateArguments(run=str(learned), episodes=50))
    assert '"mean": 1.0' in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore")
def test_onnx_matches_the_policy_over_a_whole_episode(learned, tmp_path):
    agent = restore_agent(checkpoint(learned)["policy"])
    assert export_onnx(agent, tmp_path / "policy.onnx")[0] == ["obs", "state"]
    session, policy = onnxruntime.InferenceSession(tmp_path / "policy.onnx"), Policy(agent)
    state = np.zeros((1, session.get_inputs()[1].shape[1]), np.float32)
    for observation in [2, *[0] * 7, 3]:
        action, q, _, state, *_ = session.run(
            None, {"obs": np.array([observation]), "state": state}
        )
        assert q[0] == pytest.approx(policy.q_values(observation), abs=1e-4)
        assert action[0] == policy.act(observation)


@pytest.mark.parametrize("own", ["false", "true"])
def test_a_prior_brings_its_own_memory(learned, train, own):
    """At this τ and rate the agent is its prior, and learns nothing itself."""
    prior = "prior=checkpoint", f"prior.path={learned}", "tau=100", f"network.memory={own}"
    prior += ("learner.lr=1e-30",)
    assert train(PASSWORD, *prior, "eval.episodes=20")[1]["final_eval"]["mean"] == 1


@pytest.fixture(scope="module")
def logged(learned):
    evaluate(
        EvaluateArguments(run=str(learned), episodes=60, epsilon=1, record=learned / "log.npz")
    )
    return f"dataset={learned / 'log.npz'}"


def test_it_learns_from_a_log_and_resumes_exactly(train, logged):
    offline = "learner=offline", logged, ON, PASSWORD, "prior=uniform", "tau=0.01"
    settings = "learner.batch_size=16", "total_steps=16000", "eval.episodes=20"
    whole = train(*offline, *settings)[1]
    assert whole["final_eval"]["mean"] == 1
    part = train(*offline, *settings, callback=stop_at(9000))[1]
    softq_torch.fit(None, {"resume": part["run_dir"]})
    assert (part["status"], same_weights(whole["run_dir"], part["run_dir"])) == (
        "interrupted",
        True,
    )


@torch.no_grad()
def test_a_replay_that_a_log_filled_has_each_episodes_first_observation(logged):
    with built_learner(logged, ON, PASSWORD, *FROZEN, "env.num_envs=7") as (learner, _):
        observations, steps = learner.buffer.read(0, learner.buffer.head - 1)
    asked = np.flatnonzero(steps["terminated"] & steps["valid"])
    word = observations["state"][asked, :-1].reshape(-1, 9, 6)[:, -1, 1:3].argmax(1)
    assert len(asked) == 60
    assert np.array_equal(steps["rewards"].ravel()[asked], steps["actions"].ravel()[asked] == word)


@pytest.mark.parametrize(
    ("override", "message"),
    [("learner=online", "env.frame_stack=4"), ("network=linear", "features of one observation")],
)
def test_what_cannot_work_is_refused(train, override, message):
    with pytest.raises(UserError, match=message):
        train(ON, override)
