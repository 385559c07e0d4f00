import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces

import softq_torch
from softq_torch import UserError
from softq_torch.behaviors.basic import Boltzmann, EpsilonGreedy, Uniform
from softq_torch.behaviors.persistent import Persistent
from softq_torch.evaluate import EvaluateArguments, evaluate
from softq_torch.exporting.onnx import export_onnx
from tests.helpers import SHALLOW, same_weights, stop_at, toy
from tests.quiz import Quiz

ORDERS, SWITCHES = (f"env.id={__name__}:{name}-v0" for name in ("Orders", "Switches"))
RULE = "prior=rule", f"prior.function={__name__}.rule"
FULL = "env.num_envs=8", "learner.batch_size=16", "learner.update_every_steps=16", "gamma=0"
FULL = *FULL, "learner.lr=0.004"
WANTED, CUES = np.array([7, 41, 93]), np.eye(3, dtype=np.float32)


class Orders(Quiz):
    """Each question wants one amount. With ``masked``, the multiples of ten are illegal."""

    def __init__(self, dtype="int64", masked=False):
        self.action_space, self.masked = spaces.Box(0, 100, (1,), np.dtype(dtype).type), masked

    def mark(self, action):
        assert action in self.action_space
        assert not self.masked or action[0] % 10
        return -(abs(float(action[0]) - WANTED[self.answer]) ** 0.5)

    def info(self):
        return {"action_mask": np.arange(101) % 10 > 0} if self.masked else {}


class Switches(Quiz):
    """Pairs of switches pay where they differ. No position of one switch is better alone."""

    action_space = spaces.MultiBinary(10)

    def mark(self, action):
        return float(np.mean(action[::2] != action[1::2]))


gym.register("Orders-v0", Orders)
gym.register("Switches-v0", Switches)


def rule(cues):
    return cues @ torch.tensor([7.0, 41.0, 85.0])


def amounts(policy, **more):
    return policy.act_batch(CUES, **more)[:, 0].tolist()


def test_every_whole_number_is_reached_online_and_from_a_log(train, tmp_path, capsys):
    task, masks = (ORDERS, "env.kwargs.masked=true"), np.tile(np.arange(101) % 10 > 0, (3, 1))
    policy, result = train(*task, *FULL, "total_steps=6000")
    assert "101 values, chosen in 2 stages" in capsys.readouterr().out
    assert amounts(policy, mask=masks) == WANTED.tolist()
    log = tmp_path / "log.npz"
    evaluate(EvaluateArguments(run=result["run_dir"], episodes=200, epsilon=0.5, record=log))
    offline = "learner=offline", f"dataset={log}", "gamma=0", "total_steps=12000"
    assert (
        amounts(train(*offline, *task, "learner.batch_size=16")[0], mask=masks) == WANTED.tolist()
    )


def test_switches_are_valued_together_where_a_row_for_each_cannot(train):
    switches = np.indices([2] * 10).reshape(10, -1)
    pay = (switches[::2] != switches[1::2]).mean(0)

    def error(head):
        policy, _ = train(SWITCHES, *FULL, "tau=0.1", "total_steps=5000", f"network.actions={head}")
        return np.abs(policy.q_values(CUES[0]) - pay).mean()

    # No sum over single switches comes nearer than the mean pay does.
    assert error("auto") < 0.5 * np.abs(pay - 0.5).mean() < error("factored")


def test_a_rule_is_where_the_policy_starts_and_it_is_improved_on(train):
    fine = ORDERS, "env.kwargs.dtype=float32", *RULE
    untrained = train(*fine, "total_steps=20", "tau=10")[0]
    assert amounts(untrained) == pytest.approx([7, 41, 85], abs=0.5)
    grid, chances = np.linspace(0, 100, 1331), untrained.probabilities(CUES[1])
    cauchy = 1 / (1 + ((grid - 41) / 2) ** 2)
    assert chances == pytest.approx(cauchy / cauchy.sum(), rel=0.03)
    assert amounts(train(*fine, *FULL, "total_steps=5000")[0]) == pytest.approx(WANTED, abs=1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "task",
    [
        ("env.kwargs.masked=true", "network.memory=true", "prior=ema"),
        ("env.kwargs.dtype=float32", *RULE),
    ],
    ids=["masks and a memory", "a rule"],
)
def test_a_run_resumes_exactly_serves_as_a_prior_and_exports(train, tmp_path, task):
    policy, whole = train(ORDERS, SHALLOW, *task)
    part = train(ORDERS, SHALLOW, *task, "log.every_steps=50", callback=stop_at(150))[1]
    softq_torch.fit(None, {"resume": part["run_dir"]})
    assert same_weights(whole["run_dir"], part["run_dir"])
    heir = train(ORDERS, task[0], "prior=checkpoint", f"prior.path={whole['run_dir']}")[0]
    assert heir._agent.factors.shape == policy._agent.factors.shape

    export_onnx(agent := policy._agent, tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    mask = np.arange(101) % 7 == 3 if agent.state_size else None
    given = {}
    if agent.state_size:
        given = {"action_mask": mask[None], "state": np.zeros((1, agent.state_size), np.float32)}
    for cue in CUES:
        action, q, _, *state, _ = session.run(None, given | {"obs": cue[None]})
        given |= dict(zip(["state"], state, strict=False))
        assert q.shape == (1, *agent.factors.shape)
        assert np.array_equal(action[0], policy.act(cue, mask=mask))


@pytest.mark.filterwarnings("ignore")
def test_listed_switches_export_and_compose(train, tmp_path):
    first, second = (train(SWITCHES, SHALLOW, "tau=0.2", f"seed={n}")[0] for n in (1, 2))
    both = softq_torch.compose([first, second], mode="and")
    mean = (first.q_values(CUES[0]) + second.q_values(CUES[0])) / 2
    assert both.q_values(CUES[0]) == pytest.approx(mean, abs=1e-5)
    export_onnx(first._agent, tmp_path / "policy.onnx")
    actions, q, *_ = onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(None, {"obs": CUES})
    assert np.array_equal(actions, first.act_batch(CUES))
    assert q[2] == pytest.approx(first.q_values(CUES[2]), abs=1e-4)


@pytest.mark.parametrize(
    "behavior",
    [
        Boltzmann(0),
        Uniform(0),
        EpsilonGreedy(0, 0.4, 0.4, 1),
        Persistent(0, 5000, 0.5, 0.5, 1, 1.5, 10, 0, (2,)),
    ],
    ids=lambda behavior: type(behavior).__name__,
)
def test_a_behavior_reports_the_chance_of_its_stages(behavior):
    """Importance weights count each legal action once only if the chances are right."""
    first = np.array([0, -1, -2.0])
    second = np.array([[0, -1, -np.inf], [-2, 0, -1], [-np.inf, -np.inf, 0]])

    def walk(noise):
        coarse = (first + noise[:, 0]).argmax(1)
        digits = np.stack([coarse, (second[coarse] + noise[:, 1]).argmax(1)], 1)
        return digits, np.stack([np.tile(first, (len(noise), 1)), second[coarse]], 1)

    weights = np.zeros((3, 3))
    for _ in range(20):
        digits, log_prob = behavior.select_in_stages(walk, (5000, 2, 3), np.zeros(5000, bool), 0)
        np.add.at(weights, tuple(digits.T), np.exp(-log_prob) / 100_000)
    assert weights == pytest.approx(np.isfinite(second).astype(float), abs=0.06)


def test_bins_and_bounds_mean_what_they_say(train):
    bounded = "env.wrappers=[{_target_:softq_torch.envs.BoundActions,low:0,high:100}]"
    task = *toy("Spaces", actions="unbounded"), bounded, "total_steps=20"
    policy = train(*task, "env.action_bins=21", "network.actions=staged")[0]
    drawn = policy.act_batch(np.zeros((500, 3)), greedy=False)
    assert set(drawn.ravel()) <= set(range(0, 101, 5))
    assert len(set(drawn.ravel())) > 1


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ([ORDERS, "network.actions=staged", "target=vtrace"], "cannot have target=vtrace"),
        ([ORDERS, *RULE, "network.head=plain"], "prior=rule needs a staged head"),
        ([ORDERS, "env.kwargs.masked=true", "learner=online"], "each whole number"),
        ([ORDERS, "prior=rule"], "needs prior.function"),
        ([ORDERS, "prior=rule", "prior.function=torch.exp"], r"amounts, \[N, 1\]"),
        (["network.actions=staged"], "is for a Box"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(train, tmp_path, overrides, message):
    with pytest.raises(UserError, match=message):
        train(*overrides)
    assert not list(tmp_path.iterdir())
