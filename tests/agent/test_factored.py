import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from gymnasium import spaces

import softq_torch
from softq_torch import UserError
from softq_torch.evaluate import EvaluateArguments, evaluate
from softq_torch.exporting.onnx import export_onnx
from softq_torch.policies.policy import restore_agent
from softq_torch.tabular import FiniteMDP, soft_value_iteration
from tests import toys
from tests.helpers import SHALLOW, checkpoint, same_weights, stop_at, toy

FACTORED = "network.actions=factored"
DIALS = f"env.id={__name__}:Dials-v0"
FULL = (
    "env.num_envs=8",
    "learner.batch_size=16",
    "learner.update_every_steps=16",
    "learner.lr=0.004",
)


class Dials(gym.Env):
    """Each dial pays 1 where it stands at the cue. With ``masks``, the value after is illegal."""

    observation_space = spaces.Discrete(2)

    def __init__(self, sizes=(2, 3, 4), masks=None):
        self.action_space, self.masks = spaces.MultiDiscrete(sizes), masks

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.show()

    def step(self, action):
        assert not self.masks or all(row[a] for row, a in zip(self.legal(), action, strict=True))
        reward, self.t = float(np.sum(action == self.cue)), self.t + 1
        observation, info = self.show()
        return observation, reward, False, self.t == 4, info

    def legal(self):
        return [np.arange(size) != (self.cue + 1) % size for size in self.action_space.nvec]

    def show(self):
        self.cue, info = int(self.np_random.integers(2)), {}
        if self.masks == "each":
            info["action_mask"] = tuple(self.legal())
        elif self.masks:
            info["action_mask"] = np.einsum("i,j,k", *self.legal()).ravel()
        return self.cue, info


gym.register("Dials-v0", Dials)


def agent_of(result):
    return restore_agent(checkpoint(result["run_dir"])["policy"])


def test_a_factored_head_learns_the_joint_q_star_and_shows_it_as_a_list(train):
    policy, _ = train(DIALS, FACTORED, *FULL, "gamma=0.5", "tau=0.7", "total_steps=5000")
    combinations = np.indices((2, 3, 4)).reshape(3, -1).T
    rewards = [(combinations == cue).sum(1) for cue in (0, 1)]
    mdp = FiniteMDP.from_arrays(np.full((2, 24, 2), 0.5), rewards)
    q = np.array([policy.q_values(cue) for cue in (0, 1)])
    assert q == pytest.approx(soft_value_iteration(mdp, 0.5, 0.7), abs=0.15)
    weights = np.exp(q[1] / 0.7)
    assert policy.probabilities(1) == pytest.approx(weights / weights.sum(), abs=1e-5)


def test_twelve_masked_dials_are_learned_online_and_from_their_log(train, tmp_path):
    task = DIALS, f"env.kwargs.sizes={[3, 5] * 6}".replace(" ", ""), "env.kwargs.masks=each", *FULL
    policy, result = train(*task, "gamma=0", "total_steps=4000")
    assert result["final_eval"]["mean"] == 48
    mask = np.ones(48, bool)
    assert policy.q_values(0, mask).shape == policy.probabilities(0, mask).shape == (12, 5)
    log = tmp_path / "log.npz"
    evaluate(EvaluateArguments(run=result["run_dir"], episodes=200, epsilon=0.8, record=log))
    offline = "learner=offline", f"dataset={log}", "gamma=0", "total_steps=12000"
    assert train(*offline, *task[:3], "learner.batch_size=16")[1]["final_eval"]["mean"] == 48


@pytest.mark.parametrize(
    "overrides",
    [
        [*toy("Spaces", actions="nested"), FACTORED, "prior=ema", "env.vectorization=subprocess"],
        [*toy("Spaces", actions="uneven"), "prior=cloned", "behavior=epsilon_greedy"],
        [*toy("Spaces", actions="huge"), "target=vtrace", "network.head=shared"],
        [*toy("Spaces", actions="wide"), "total_steps=100", "network.hidden_sizes=[8]"],
        [*toy("Spaces", actions="nested"), "env.action_bins=2"],
    ],
    ids=["nested", "uneven", "huge", "wide", "nested and listed"],
)
def test_any_space_trains_and_its_policy_gives_actions_of_it(train, overrides):
    policy, result = train(*overrides)
    space = toys.ACTION_SPACES[overrides[1].partition("=")[2]]
    assert result["updates"] > 0
    assert policy.act(np.zeros(3), greedy=False) in space
    assert policy.act_batch(np.zeros((2, 3))) in gym.vector.utils.batch_space(space, 2)


@pytest.mark.filterwarnings("ignore")
def test_exploring_with_a_memory_resumes_exactly_serves_as_a_prior_and_exports(train, tmp_path):
    task = DIALS, FACTORED, "env.kwargs.masks=each", "experiment=sparse", "network.memory=true"
    task = *task, SHALLOW
    policy, whole = train(*task)
    part = train(*task, "log.every_steps=50", callback=stop_at(150))[1]
    softq_torch.fit(None, {"resume": part["run_dir"]})
    assert same_weights(whole["run_dir"], part["run_dir"])
    heir = train(DIALS, "prior=checkpoint", f"prior.path={whole['run_dir']}")[1]
    assert agent_of(heir).factors.shape == (3, 4)

    export_onnx(agent := agent_of(whole), tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    state, mask = np.zeros((1, agent.state_size), np.float32), np.arange(9) != 3
    for cue in 0, 1, 1:
        given = {"obs": np.array([cue]), "action_mask": mask[None], "state": state}
        action, q, probabilities, state, *_ = session.run(None, given)
        assert q[0] == pytest.approx(policy.q_values(cue, mask), abs=1e-4)
        assert probabilities[0] == pytest.approx(policy.probabilities(cue, mask), abs=1e-3)
        assert np.array_equal(action[0], policy.act(cue, mask=mask))


@pytest.mark.parametrize(
    ("overrides", "shape", "told"),
    [
        ("", (3, 7), "3 dimensions of 7 values, chosen in 3 stages"),
        ("behavior=directed", (3, 7), "3 dimensions of 7 values, a row for each"),
        ("env.kwargs.sizes=[4,4]", (16,), "all 16 combinations listed"),
        ("network.actions=joint", (343,), "listed"),
        ("env.kwargs.masks=joint", (343,), "listed"),
        ("network._target_=tests.toys.TinyNetwork", (343,), "listed"),
        (f"prior=fixed prior.probs=[{'1,' * 342}1]", (343,), "listed"),
        ("learner=online", (343,), "listed"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_the_automatic_choice_keeps_what_needs_a_list(train, capsys, overrides, shape, told):
    result = train(DIALS, "env.kwargs.sizes=[7,7,7]", "total_steps=20", *overrides.split())[1]
    assert agent_of(result).factors.shape == shape
    assert told in capsys.readouterr().out


def test_a_box_gets_bins_where_it_cannot_be_staged_and_the_run_says_so(train, capsys):
    assert train("env.id=Pendulum-v1", "target=vtrace", "total_steps=20")[0].q_values(
        np.zeros(3)
    ).shape == (9,)
    assert "9 evenly spaced values" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ([DIALS, FACTORED, "env.kwargs.masks=joint"], "needs network.actions=joint"),
        ([DIALS, FACTORED, "learner=online"], "learner=online needs a list"),
        ([*toy("Spaces", actions="huge"), "network.actions=joint"], "the limit is 4,096"),
        (toy("Spaces", actions="unbounded"), "BoundActions,low:0"),
        (toy("Spaces", actions="too_wide"), "1,048,576"),
        ([*toy("Spaces", actions="wide"), "learner.batch_size=1e5"], "Lower learner.batch_size"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(train, tmp_path, overrides, message):
    with pytest.raises(UserError, match=message):
        train(*overrides)
    assert not list(tmp_path.iterdir())
