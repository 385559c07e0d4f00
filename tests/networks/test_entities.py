import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from gymnasium import spaces

import softq_torch
from softq_torch import UserError
from softq_torch.evaluate import EvaluateArguments, evaluate
from softq_torch.exporting.onnx import export_onnx
from tests.helpers import same_weights, stop_at
from tests.quiz import BEST, Quiz

FULL = "env.num_envs=8", "learner.batch_size=16", "learner.update_every_steps=16", "gamma=0"
ROW = spaces.Box(0, 1000, (2,), np.float32)
SCALES = np.float32([1000, 1])
draw = np.random.default_rng(0).random


class Offers(Quiz):
    """An offer is worth its price times its chance. A last, further action waits."""

    def __init__(self, form="table", rows=8, waits=False):
        self.form, self.rows, self.waits = form, rows, waits
        self.action_space = spaces.Discrete(rows + waits)
        vector = spaces.Box(0, 1000, (rows,))
        self.observation_space = {
            "table": spaces.Box(0, 1000, (rows, 2)),
            "columns": spaces.Box(0, 1000, (2, rows)),
            "vectors": spaces.Dict(price=vector, chance=vector, day=spaces.Discrete(2)),
            "stacked": spaces.Sequence(ROW, stack=True),
            "items": spaces.Sequence(spaces.Dict(offer=ROW, kind=spaces.Discrete(3))),
        }[form]

    def show(self):
        is_list = self.form in ("stacked", "items")
        count = self.np_random.integers(not self.waits, self.rows + 1) if is_list else self.rows
        self.offers = self.np_random.random((count, 2), np.float32) * SCALES
        return self.shown(self.offers)

    def shown(self, offers):
        return {
            "columns": offers.T,
            "vectors": {"price": offers[:, 0], "chance": offers[:, 1], "day": 1},
            "items": tuple({"offer": offer, "kind": 2} for offer in offers),
        }.get(self.form, offers)

    def info(self):
        legal = np.append(np.arange(self.rows) < len(self.offers), True)
        return {"action_mask": legal} if self.waits else {}

    def mark(self, action):
        worth = np.append(self.offers.prod(1), [400] * self.waits)
        return float(worth[-1 if action == self.rows else action] / worth.max())


class Ring(Quiz):
    """Name the node that the marked one's heavy edge leads to."""

    observation_space = spaces.Dict(
        map=spaces.Graph(spaces.Discrete(2), spaces.Box(0, 1, (1,))),
        nothing=spaces.Box(0, 1, (0, 3)),
        crowd=spaces.Sequence(ROW, stack=True),
    )

    def __init__(self, nodes=6):
        self.action_space = spaces.Discrete(nodes)

    def show(self):
        order = self.order = self.np_random.permutation(self.action_space.n)
        links = np.concatenate([np.stack([order, np.roll(order, way)], 1) for way in (1, -1)])
        weights = np.repeat(np.float32([[0], [1]]), len(order), 0)
        graph = spaces.GraphInstance(np.int64(np.arange(len(order)) == order[0]), weights, links)
        crowd = np.ones((self.answer, 2), np.float32)
        return {"map": graph, "nothing": np.zeros((0, 3), np.float32), "crowd": crowd}

    def mark(self, action):
        return float(action == self.order[1])


class Prices(Quiz):
    """Only the last of six rows matters, and it names the action."""

    observation_space, action_space = spaces.Box(0, 6, (6, 2)), spaces.Discrete(6)

    def __init__(self, slides):
        self.slides, self.window = slides, np.zeros((6, 2), np.float32)

    def show(self):
        new = self.np_random.random((6, 2), np.float32) * [6, 1]
        self.window = np.float32([*self.window[1:], new[0]] if self.slides else new)
        return self.window

    def mark(self, action):
        return float(action == 3 * (self.window[-1, 0] > 3))


@pytest.mark.parametrize("form", ["table", "columns", "vectors", "stacked", "items"])
def test_offers_are_learned_in_any_form_and_order_and_number(train, form):
    policy, _ = train(*FULL, "total_steps=2500", f"env.kwargs.form={form}", env=Offers)
    shown, tables = Offers(form).shown, np.float32(draw((20, 50, 2))) * SCALES
    chosen = policy.act_batch([shown(offers) for offers in tables])
    worth = tables.prod(2)
    assert (worth[np.arange(20), chosen] / worth.max(1)).mean() > 0.93
    offers, order = tables[0, :8], np.random.default_rng(0).permutation(8)
    q = policy.q_values(shown(offers))
    assert policy.q_values(shown(offers[order])) == pytest.approx(q[order], abs=1e-5)


def test_missing_rows_are_masked_padding_changes_nothing_and_waiting_stays(train, tmp_path):
    task = *FULL, "env.kwargs.form=stacked", "env.kwargs.waits=true", "total_steps=3000"
    policy, _ = train(*task, env=Offers)
    poor, every = np.float32([[100, 0.1], [200, 0.3]]), np.isin(np.arange(9), [0, 1, 8])
    assert policy.act(poor, mask=every) == policy.act(poor[:0], mask=np.arange(9) == 8) == 8
    assert policy.act(np.float32([[100, 0.1], [900, 0.9]]), mask=every) == 1
    with pytest.warns(UserWarning, match="was given none"):
        assert not policy.probabilities(poor)[2:8].any()

    export_onnx(policy._agent, tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    assert '"real"]' in session.get_modelmeta().custom_metadata_map["legend"]
    for rows in 2, 50:
        table = np.float32(draw((1, rows, 3))) * [1, 1, 0]
        table[0, :2] = np.c_[poor, [1, 1]]
        legal = np.isin(np.arange(rows + 1), [0, 1, rows])
        given = {"obs": np.float32(table), "action_mask": legal[None]}
        action, q, *_ = session.run(None, given)
        assert action == rows
        assert q[0, [0, 1, -1]] == pytest.approx(policy.q_values(poor, every)[[0, 1, 8]], abs=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_a_graph_is_learned_and_exported_beside_other_parts(train, tmp_path):
    policy, result = train(*FULL, "total_steps=2000", "eval.episodes=10", env=Ring)
    assert result["final_eval"]["mean"] == BEST
    large = Ring(15)
    observation = large.reset(seed=0)[0] | {"crowd": np.zeros((0, 2))}
    assert policy.act(observation) == large.order[1]
    export_onnx(policy._agent, tmp_path / "policy.onnx")
    _, q, *_ = onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(
        None, policy._one(observation, None)
    )
    assert q[0] == pytest.approx(policy.q_values(observation), abs=1e-4)


@pytest.mark.parametrize(("slides", "reading"), [(True, "a vector of 12"), (False, "a set of 6")])
def test_a_window_as_long_as_the_actions_is_still_learned(train, capsys, slides, reading):
    task = *FULL, "total_steps=4000", "eval.episodes=20", f"env.kwargs.slides={slides}"
    assert train(*task, env=Prices)[1]["final_eval"]["mean"] > 0.9 * BEST
    assert reading in capsys.readouterr().out


gym.register("Offers-v0", Offers)
OFFERS = f"env.id={__name__}:Offers-v0"


@pytest.mark.filterwarnings("ignore")
def test_exploring_with_a_memory_resumes_exactly_and_plays_a_larger_table(train, tmp_path, capsys):
    task = OFFERS, "experiment=[sparse,memory]", "learner.update_every_steps=4"
    policy, whole = train(*task)
    part = train(*task, "log.every_steps=50", callback=stop_at(150))[1]
    softq_torch.fit(None, {"resume": part["run_dir"]})
    assert same_weights(whole["run_dir"], part["run_dir"])
    larger = {"env.kwargs": {"rows": 30}}
    evaluate(EvaluateArguments(run=whole["run_dir"], episodes=2, **larger))
    assert '"mean"' in capsys.readouterr().out

    export_onnx(policy._agent, tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    state = np.zeros((1, policy._agent.state_size), np.float32)
    for offers in np.float32(draw((3, 30, 2))) * SCALES:
        action, q, _, state, *_ = session.run(None, {"obs": offers[None], "state": state})
        assert q[0] == pytest.approx(policy.q_values(offers), abs=1e-4)
        assert action == policy.act(offers)


class Counting(Offers):
    """The action is the number of offers that cost more than 500, as an amount."""

    def __init__(self):
        super().__init__("stacked", 3)
        self.action_space = spaces.Box(0, 3, (1,), np.int64)

    def mark(self, action):
        return float(action[0] == (self.offers[:, 0] > 500).sum())


def test_other_actions_read_the_pooled_rows(train):
    short = "total_steps=4000", "learner.lr=0.003", "eval.episodes=20", "env.max_rows=3"
    result = train(*FULL, *short, env=Counting)[1]
    assert result["final_eval"]["mean"] > 0.85 * BEST


@pytest.mark.parametrize(
    ("overrides", "told"),
    [
        ("network.read_as=vector", "as a vector of 16"),
        ("network=mlp", "as a vector of 16"),
        ("env.kwargs.rows=3", "as a vector of 6"),
        ("env.kwargs.rows=3 network.read_as=set", "as a set of 3 entities"),
        ("env.kwargs.form=columns", "as a set of 8 entities, its columns"),
    ],
)
def test_the_run_says_how_it_reads_a_table(train, capsys, overrides, told):
    train(OFFERS, "total_steps=20", *overrides.split())
    assert told in capsys.readouterr().out


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("env.kwargs.form=stacked env.max_rows=2", "Set env.max_rows"),
        ("env.kwargs.form=stacked env.max_rows=100000", "65536"),
        ("env.kwargs.rows=70000", "limit is 65,536"),
        ("env.kwargs.form=stacked network=mlp", "needs network=auto"),
        ("network.read_as=set env.frame_stack=2", "read_as=set does not suit|no stack"),
    ],
)
def test_what_cannot_work_is_refused(train, overrides, message):
    with pytest.raises(UserError, match=message):
        train(OFFERS, *overrides.split())
