import ctypes
import subprocess

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

import softq_torch
from softq_torch import UserError
from softq_torch.exporting.c_file import export_c
from softq_torch.spaces.masks import allowed
from tests import shop, toys
from tests.helpers import run, toy

STRICT = "cc -std=c99 -pedantic -Wall -Wextra -Werror -O1 -shared -fPIC".split()  # noqa: SIM905
DIALS = "env.id=tests.fixtures.envs:StoredFined-v0"


class Mixed(toys.Spaces):
    def __init__(self, actions="discrete"):
        super().__init__(actions=actions)
        parts = {name: toys.OBSERVATION_SPACES[name] for name in ("discrete", "int_matrix")}
        self.observation_space = spaces.Dict(parts, level=spaces.Box(-5, 5, (2,)))


gym.register("Mixed-v0", Mixed)


def mixed(actions):
    return ["env.id=Mixed-v0", f"env.kwargs.actions={actions}"]


class Compiled:
    def __init__(self, policy, folder):
        self.agent, source = policy._agent, folder / "policy.c"
        export_c(self.agent, source)
        subprocess.run([*STRICT, source, "-o", folder / "policy.so", "-lm"], check=True)
        self.function = ctypes.CDLL(folder / "policy.so").softq_act
        self.state = np.zeros(self.agent.state_size, np.float32)

    def __call__(self, flat, mask=None):
        actions = self.agent.actions
        action = np.full(actions.values(np.zeros(actions.index_shape, int)).size, 99, np.float32)
        masks = [] if mask is None else [np.float32(mask)]
        arrays = np.float32(flat), action, *masks, *[self.state] * bool(self.state.size)
        return self.function(*(ctypes.c_void_p(x.ctypes.data) for x in arrays)), action


def shaken(policy):
    """A brief run leaves a policy that takes one action everywhere."""
    generator = torch.Generator().manual_seed(0)
    for name, weights in policy._agent.named_parameters():
        if weights.dim() > 1 and not name.startswith("prior.agent"):
            noise = torch.randn(weights.shape, generator=generator)
            weights.add_(noise - noise.mean(-1, keepdim=True))
    return policy


@pytest.mark.parametrize(
    "overrides",
    [
        [*mixed("discrete"), "network.memory=true"],
        [*mixed("multi_discrete"), "prior=ema", "env.frame_stack=1"],
        [*mixed("box"), "network.memory=true"],
        [*mixed("nested"), "prior=cloned"],
        [*mixed("uneven"), "network.actions=factored"],
        [*mixed("huge")],
        ["prior._target_=tests.toys.lean", "tau=30", "network.head=shared"],
        ["env.id=Pendulum-v1", "prior=rule", "prior.function=tests.toys.brake", "tau=1"],
        ["env.id=tests.shop:Shop-v0", "prior=rule", "prior.function=tests.shop.habit", "tau=1000"],
        ["env.id=Taxi-v4", "experiment=paper"],
        [DIALS, "network.actions=staged"],
        [DIALS, "network.actions=factored", "network.memory=true"],
    ],
)
def test_the_compiled_file_acts_as_the_policy_does(train, tmp_path, overrides):
    policy, result = train("total_steps=100", "network.hidden_sizes=[12,7]", *overrides)
    compiled, agent = Compiled(shaken(policy), tmp_path), policy._agent
    env = gym.make(result["env_id"], **policy._origin["config"]["env"]["kwargs"])
    env.observation_space.seed(0)
    rng, taken = np.random.default_rng(0), set()
    for _ in range(60):
        obs, mask = env.observation_space.sample(), None
        if agent.observations.mask_source:
            mask = rng.random(agent.num_actions) < 0.6
            mask[agent.actions.row_starts + 1] = True
            mask = allowed(mask, agent.actions, True)
        flat = np.concatenate([np.ravel(leaf.pick(obs)) for leaf in agent.observations.leaves])
        status, action = compiled(flat, mask)
        assert status == 0
        assert action == pytest.approx(np.ravel(agent.actions.flat(policy.act(obs, mask=mask))))
        taken.add(action.tobytes())
    assert len(taken) > 1


def test_an_input_that_the_policy_cannot_take_changes_nothing(train, tmp_path):
    compiled = Compiled(train(*mixed("box"), "network.memory=true")[0], tmp_path)
    assert compiled(np.zeros(9))[0] == 0
    before = compiled.state.copy()
    for place, value in (0, 2), (0, 0.5), (0, np.nan), (8, np.inf), (8, np.nan):
        status, action = compiled(np.where(np.arange(9) == place, value, 0))
        assert (status, action.tolist()) == (1, [99, 99])
    assert np.array_equal(compiled.state, before)
    compiled.state[-1] = 1e9
    assert compiled(np.zeros(9))[0] == 1


def test_a_mask_that_allows_nothing_is_refused(train, tmp_path):
    compiled = Compiled(train(*toy("Masked"))[0], tmp_path)
    assert (compiled([0], [0, 0, 0])[0], compiled([0], [0, 0, 1])[1][0]) == (2, 2)


def test_a_users_names_stay_inside_the_comment(train, tmp_path):
    class Named(shop.Shop):
        observation_names = ("*/ int x; /*", "größe??/\n")

    _, result = train(env=Named)
    done = run("export", f"run={result['run_dir']}", f"to={tmp_path / 'policy.c'}")
    assert "int softq_act(const float *obs, float *action)" in done.stdout
    subprocess.run([*STRICT, tmp_path / "policy.c", "-o", tmp_path / "policy.so"], check=True)
    assert 'obs[0]: "\\u002a/ int x; /\\u002a"' in (tmp_path / "policy.c").read_text()


def test_a_composed_policy_is_exported_whole(train, tmp_path):
    parts = [shaken(train("tau=0.5", f"seed={seed}")[0]) for seed in range(2)]
    compiled = Compiled(policy := softq_torch.compose(parts, mode="or"), tmp_path)
    cases = np.random.default_rng(0).normal(size=(40, 4)).astype(np.float32)
    assert [compiled(obs)[1][0] for obs in cases] == policy.act_batch(cases).tolist()


@pytest.mark.parametrize(
    ("overrides", "name"),
    [
        (toy("Spaces", observations="grey"), "ConvNet reads obs"),
        (["env.id=tests.fixtures.envs:StoredRows-v0"], "EntityNetwork"),
        (["network=linear"], "TileCoding"),
        (["network._target_=tests.toys.TinyNetwork"], "TinyNetwork"),
    ],
)
def test_other_networks_are_refused_by_name(train, tmp_path, overrides, name):
    with pytest.raises(UserError, match=name):
        export_c(train("total_steps=10", *overrides)[0]._agent, tmp_path / "policy.c")
    assert not (tmp_path / "policy.c").exists()
