"""Each guess of the plan, on an env where it is wrong."""

import zipfile
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import NormalizeReward, TransformReward

import softq_torch
from softq_torch import UserError
from softq_torch.envs.collect.endings import EarlyEndings
from softq_torch.envs.recipe import FACTORY_ID, EnvRecipe
from softq_torch.plan.inspection import inspect_env
from softq_torch.spaces.action_spaces import actions_of
from softq_torch.spaces.masks import allowed
from softq_torch.spaces.observations import ObservationSpec
from tests import shop
from tests.helpers import checkpoint, run

LEARNS = "env.num_envs=16 learner.batch_size=16 learner.update_every_steps=16 eval.episodes=200"


class Once(gym.Env):
    """One decision. A subclass deals an observation, and says which action pays."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seen, self.answer = self.deal(self.np_random)
        return self.seen, {}

    def step(self, action):
        return self.seen, float(action == self.answer), True, False, {}


class Machines(Once):
    """The job says which place has the fast machine, and no row shows it."""

    observation_space = spaces.Dict(job=spaces.Discrete(5), rows=spaces.Box(0, 1, (5, 2)))
    action_space = spaces.Discrete(5)

    def deal(self, rng):
        job = rng.integers(5)
        return {"job": job, "rows": rng.random((5, 2), np.float32)}, (job + 2) % 5


class Queue(Once):
    """Only the one who came last counts."""

    observation_space, action_space = spaces.Sequence(spaces.Discrete(2)), spaces.Discrete(2)

    def deal(self, rng):
        queue = tuple(rng.integers(2, size=rng.integers(3, 7)))
        return queue, queue[-1]


class Witnesses(Once):
    observation_space, action_space = spaces.Sequence(spaces.Discrete(6)), spaces.Discrete(6)

    def deal(self, rng):
        suspect = rng.integers(6)
        return (suspect,) * rng.integers(2, 5), suspect


@pytest.mark.parametrize(
    ("env", "declared"), [(Machines, ""), (Queue, ""), (Witnesses, "env.actions_pick_rows=false")]
)
def test_a_rows_place_may_matter_and_the_actions_need_not_pick_rows(train, env, declared):
    _, result = train(*f"{LEARNS} total_steps=4000 {declared}".split(), env=env)
    assert result["final_eval"]["mean"] > 0.95


def test_a_list_that_the_actions_only_may_number_is_warned_of_until_that_is_declared(train):
    assert "env.actions_pick_rows" in train(env=Witnesses)[1]["warnings"][0]
    declared = train("env.actions_pick_rows=true", env=Witnesses)[1]
    assert not [text for text in declared["warnings"] if "actions_pick_rows" in text]


class Doubled(gym.Wrapper):
    def step(self, action):
        seen, reward, *rest = self.env.step(action)
        return seen, 2 * reward, *rest


class Bonus(gym.Wrapper):
    def step(self, action):
        seen, reward, *rest = self.env.step(action)
        return seen, reward + 0.5, *rest


@pytest.mark.parametrize(
    ("outer", "paid"),
    [
        (partial(TransformReward, func=lambda x: -x), -7),
        (Doubled, 14),
        (partial(TransformReward, func=lambda x: np.clip(x, -5, 5)), 7),
        (partial(TransformReward, func=np.sign), None),
        (Bonus, None),
    ],
)
def test_what_wraps_a_normaliser_applies_or_the_normaliser_stays_and_that_is_said(outer, paid):
    made = lambda: outer(NormalizeReward(TransformReward(shop.Shop(), lambda _: 7.0)))  # noqa: E731
    recipe = EnvRecipe(FACTORY_ID, factory=made)
    [notice], env = inspect_env(recipe).notices, recipe.make()
    env.reset(seed=0)
    assert ("cannot be skipped" in notice) == (paid is None)
    assert paid is None or env.step(0)[1] == paid


class Counting(gym.Env):
    observation_space, action_space = spaces.Box(-np.inf, np.inf, (1,)), spaces.Discrete(2)

    def __init__(self, kind):
        self.kind = kind

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.length, self.date = 0, *self.np_random.integers([3, 0], [13, 300])
        return self.look(), {}

    def look(self):
        left = self.length - self.time
        shown = {"left": left, "share": left / self.length, "date": self.date + self.time}
        return np.float32([shown[self.kind]])

    def step(self, action):
        self.time += 1
        return self.look(), 1.0, False, self.time == self.length, {}


@pytest.mark.parametrize(("kind", "ends"), [("left", True), ("share", True), ("date", False)])
def test_a_countdown_may_start_anywhere_and_a_date_is_none(train, kind, ends):
    _, result = train(f"env.kwargs.kind={kind}", "total_steps=1500", env=Counting)
    stored = checkpoint(result["run_dir"], checkpoint(result["run_dir"])["replay_file"])
    arrays = stored["replay"]["buffer"]["arrays"]
    terminated, truncated = (int(arrays[name].sum()) for name in ("terminated", "truncated"))
    assert terminated / (terminated + truncated) == pytest.approx(float(ends), abs=0.05)


@pytest.mark.parametrize("cause", ["chance", "action", "state", "both"])
def test_early_endings_count_as_chance_only_if_nothing_foretells_them(cause):
    rng, spec = np.random.default_rng(0), ObservationSpec.from_space(spaces.Box(-1, 1, (3,)))
    endings = EarlyEndings(spec, actions_of(spaces.Discrete(2), None, ""))
    for _ in range(600):
        seen, actions = rng.uniform(-1, 1, (16, 3)), rng.integers(2, size=16)
        risky = {"action": actions == 1, "state": abs(seen[:, 1]) > 0.5}
        risky |= {"chance": rng.random(16) < 0.5, "both": (seen[:, 0] > 0) == actions}
        ends = risky[cause] & (rng.random(16) < 0.03)
        endings.observe({"obs": seen}, actions, ends, ~ends)
    assert endings.are_chance(600 * 16) == (cause == "chance")


def test_a_large_constant_is_still_taken_away_if_a_few_episodes_end_early_by_chance(train):
    class Salary(shop.Shop):
        def step(self, action):
            seen, reward, is_over, *rest = super().step(action)
            return seen, reward + 30, is_over or self.np_random.random() < 0.015, *rest

    policy, _ = train(*LEARNS.split(), "total_steps=5000", env=Salary)
    assert policy._agent.scale.reward_constant.item() == pytest.approx(30.5, abs=0.5)


class Lucky(gym.Env):
    """At times a dear action is legal, and only the mask shows it. The other pays nothing."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {"action_mask": [1, self.np_random.random() < 0.5]}

    def step(self, action):
        return 0, 10.0 * action, True, False, {}


def test_v_knows_which_actions_are_legal(train):
    policy, _ = train(*LEARNS.split(), "total_steps=10000", "behavior=uniform", env=Lucky)
    assert policy.q_values(0, mask=[1, 0])[0] == pytest.approx(0, abs=0.5)
    assert policy.q_values(0, mask=[1, 1]) == pytest.approx([0, 10], abs=0.5)


def test_a_dead_end_allows_every_action_and_is_said_once(train):
    class DeadEnd(Lucky):
        def reset(self, **arguments):
            seen, info = super().reset(**arguments)
            return seen, {"action_mask": [0, info["action_mask"][1]]}

    result = train(env=DeadEnd)[1]
    assert result["status"] == "finished"
    assert sum("info['action_mask'] allowed no action" in x for x in result["warnings"]) == 1


@pytest.mark.parametrize(
    "mask", [[0, 1, 1], {"product": [0, 1, 1]}, {"amount": None, "product": (0, 1, 1)}]
)
def test_a_mask_may_cover_only_the_choice_of_a_mixed_action(mask):
    space = spaces.Dict(amount=spaces.Box(0, 1, (1,)), product=spaces.Discrete(3))
    listed = actions_of(space, None, "")
    assert (allowed(mask, listed) == (listed.table[:, 1] > 0)).all()
    assert allowed(mask, listed.staged).tolist() == [True] * 1331 + [False, True, True]


def test_a_graph_may_have_dicts_as_nodes_and_nothing_in_a_row_is_dropped(train):
    class Network(Once):
        node = spaces.Dict(load=spaces.Box(0, 1, (1,)), kind=spaces.Discrete(2))
        observation_space, action_space = spaces.Graph(node, spaces.Discrete(1)), spaces.Discrete(2)

        def deal(self, rng):
            nodes = {"load": np.ones((9, 1), np.float32), "kind": np.arange(9) % 2}
            return spaces.GraphInstance(nodes, np.zeros(1, int), np.array([[7, 8]])), 0

    assert train(env=Network)[1]["status"] == "finished"
    for inner in spaces.Sequence(spaces.Discrete(2)), spaces.Text(3):
        rows = spaces.Sequence(spaces.Dict(load=spaces.Discrete(2), stops=inner))
        with pytest.raises(UserError, match=r"'obs\.stops' has a"):
            ObservationSpec.from_space(rows)


def test_a_file_of_ones_own_keeps_the_automatic_preset_and_wins_over_it(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text("auto_tau:\n  max: 0.1\n")  # the default's
    arguments = "experiment=mine", "env.id=Pendulum-v1", "plan=true"
    [preset, *_] = run(
        "train", "--config-dir", tmp_path, *arguments, cwd=tmp_path
    ).stdout.splitlines()
    assert preset.startswith("Preset:  control")
    assert "auto_tau.target_kl=0.25" in preset
    assert "auto_tau.max" not in preset


def test_init_from_keeps_a_prior_that_the_user_gave_unless_another_is_named(train):
    _, first = train("prior=fixed", "prior.probs=[0,1]")
    heirs = (train(f"init_from={first['run_dir']}", *own)[0] for own in ([], ["prior=uniform"]))
    assert [heir.probabilities(np.zeros(4))[0] == 0 for heir in heirs] == [True, False]


def by_a_ratio(obs):
    return obs[:, 0].clamp_min(0) / obs[:, 0].clamp_min(0)


def test_a_nan_from_the_users_rule_is_blamed_on_it(train):
    rule = "prior=rule", f"prior.function={__name__}.by_a_ratio"
    assert "by_a_ratio gave a NaN" in train("env.id=Pendulum-v1", *rule)[1]["warnings"][-1]


def test_a_checkpoint_with_a_flipped_bit_is_refused(train, tmp_path):
    train()[0].save(file := tmp_path / "policy.pt")
    with zipfile.ZipFile(file) as archive:
        weights = max((archive.read(n) for n in archive.namelist() if "/data/" in n), key=len)
    file.write_bytes(file.read_bytes().replace(weights, bytes([weights[0] ^ 1]) + weights[1:], 1))
    with pytest.raises(UserError, match="damaged"):
        softq_torch.load(file)


def test_a_list_of_observations_gets_a_list_of_actions(train):
    policy, _ = train("env.id=tests.toys:ToySpaces-v0", "env.kwargs.actions=nested")
    batch = policy.act_batch([np.zeros(3), np.ones(3), -np.ones(3)])
    assert [action["gear"] for action in batch] == batch["gear"].tolist()
    assert batch["arm"][0].shape == (3, 1, 2)
