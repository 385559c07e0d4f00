import json
import re
from pathlib import Path

import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

import softq_torch
from softq_torch import UserError, compare, explain
from softq_torch.explaining.tree import Input, Lessons, Tree, _roundest, grown
from softq_torch.reporting.outputs import write_report
from softq_torch.spaces.actions import ActionSpec
from tests import shop
from tests.helpers import toy

LEARNS = ["total_steps=4000", "learner.update_every_steps=6", "learner.batch_size=16"]


@pytest.fixture(autouse=True)
def _short_rounds(monkeypatch):
    monkeypatch.setattr("softq_torch.launch.explaining._STEPS_OF_A_ROUND", 300)
    monkeypatch.setattr("softq_torch.launch.explaining._STEPS_TO_COMPARE", 2000)


def test_the_tree_finds_the_one_input_that_decides_and_the_report_draws_it(train, tmp_path):
    class Named(shop.Shop):
        observation_names = ("age", "<b>price")

    policy, result = train(*LEARNS, "eval.baseline=tests.shop.habit", env=Named)
    tree = explain(policy, env=Named, max_leaves=2)
    threshold = re.match(r"if <b>price <= (\S+):\n    action = wait .*\nelse:\n.* offer", str(tree))
    assert float(threshold[1]) == pytest.approx(0.3, abs=0.06)
    assert [tree.act([0, float(threshold[1]) + x]) for x in (-1e-6, 1e-6)] == [0, 1]
    assert tree.importance["<b>price"] > 0.9
    assert tree.kept == pytest.approx(1, abs=0.1)
    assert compare(tree, shop.habit, env=Named)["verdict"] == "better"

    write_report(Path(result["run_dir"]), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<p>&lt;b&gt;price &lt;= " in page
    assert "<b>price" not in page
    assert result["comparison"]["sentence"] in page
    assert "baseline tests.shop.habit" in page


def test_a_tree_of_amounts_takes_legal_actions_of_the_envs_own_form(train):
    class Valve(shop.Shop):
        action_names = ()
        action_space = spaces.Dict(mode=spaces.Discrete(2), opening=spaces.Box(0, 100, (1,)))

        def step(self, action):
            assert action in self.action_space
            miss = abs(action["opening"][0] / 100 - self.seen[0])
            seen, reward, *rest = super().step(action["mode"])
            return seen, reward - miss, *rest

    tree = explain(train(*LEARNS, env=Valve)[0], env=Valve, max_leaves=6)
    low, high = tree.act([0.05, 0.05]), tree.act([0.95, 0.95])
    assert (low["mode"], high["mode"]) == (0, 1)
    assert low["opening"] + 30 < high["opening"]
    assert tree.kept > 0.8


def test_a_tree_obeys_masks(train):
    tree = explain(train(*toy("Masked"))[0], max_leaves=2)  # the env asserts that it does
    assert [tree.act(0, mask=np.eye(3)[legal]) for legal in range(3)] == [0, 1, 2]
    tree.importance = {"obs": 1.0}
    assert "choices among the legal actions turn on" in str(tree)


def test_a_rare_state_in_which_a_wrong_action_is_dear_gets_the_one_split():
    table = np.random.default_rng(0).random((500, 2))
    is_dear = table[:, 1] > 0.95
    choices = np.where(is_dear, 2, table[:, 0] > 0.5)[:, None]
    inputs, actions = [Input("mood"), Input("heat")], ActionSpec(np.arange(3))
    for costs, name in (np.ones(500), "mood"), (1 + 99 * is_dear, "heat"):
        root = grown(Lessons(table, choices, [costs[:, None]]), inputs, actions, 2)
        assert Tree(root, inputs, actions, ()).described()["question"].startswith(name)


@given(st.floats(-1e12, 1e12), st.floats(1e-3, 1e9))
def test_a_printed_threshold_divides_the_states_as_the_fitted_one_does(low, gap):
    assert low <= float(f"{_roundest(low, low + gap):.17g}") < low + gap


def test_a_tree_from_a_log_has_its_columns_and_its_words(tmp_path):
    rng, lines = np.random.default_rng(0), ["obs_region,obs_spend,action,reward,done"]
    for _ in range(400):
        region, action = rng.choice(["north", "south", "west"]), rng.choice(["call", "mail"])
        reward = int((region == "south") == (action == "call"))
        lines.append(f"{region},{rng.random():.3f},{action},{reward},1")
    (log := tmp_path / "log.csv").write_text("\n".join(lines))
    overrides = {"learner": "offline", "env.id": None, "dataset": log, "total_steps": 20_000}
    policy, result = softq_torch.fit(None, overrides | {"hydra.run.dir": tmp_path / "run"})
    tree = explain(policy, dataset=log, max_leaves=2)
    assert str(tree).startswith("if region is south:\n    action = call")
    assert tree.act({"region": "west", "spend": 0.5}) == "mail"
    assert tree.comparison["difference"] == pytest.approx(0, abs=0.02)
    assert json.loads(Path(result["run_dir"], "explanation.json").read_text())["step"] > 0


@pytest.mark.parametrize(
    ("overrides", "message"),
    [(["network.memory=true"], "has a memory"), (toy("Spaces", observations="grey"), "image")],
)
def test_a_policy_with_no_named_inputs_is_refused(train, overrides, message):
    with pytest.raises(UserError, match=message):
        explain(train("total_steps=10", *overrides)[0])
