"""The function that is a baseline is also a prior, whatever the action space."""

import numpy as np
import pytest
from gymnasium import spaces

import softq_torch
from softq_torch import UserError, compare
from tests import shop, toys


class Valve(shop.Shop):
    action_space = spaces.Dict(mode=spaces.Discrete(2), opening=spaces.Box(0, 100, (1,)))

    def step(self, action):
        miss = abs(action["opening"][0] / 100 - self.seen[0])
        seen, reward, *rest = super().step(action["mode"])
        return seen, reward - miss, *rest


class Pair(shop.Shop):
    action_space = spaces.Box(-1, 1, (2,))

    def step(self, action):
        miss = np.abs(action - (self.seen - self.seen.mean())).sum()
        seen, _, *rest = super().step(0)
        return seen, 1 - miss, *rest


def open_by_age(obs):
    return {"mode": shop.habit(obs), "opening": 100 * obs[0] if obs[0] > 0.1 else 0}


@pytest.mark.parametrize(
    ("env", "rule"),
    [
        (shop.Shop, shop.habit),
        (Valve, open_by_age),
        (Pair, lambda obs: obs - obs.mean()),  # it runs on a batch too, and is wrong there
        (toys.Masked, lambda obs, mask: np.flatnonzero(mask)[0]),
    ],
)
def test_under_a_high_temperature_the_policy_is_the_rule(tmp_path, env, rule):
    overrides = {"prior": "rule", "prior.function": rule, "tau": 1000, "total_steps": 10_000}
    overrides |= {"hydra.run.dir": tmp_path, "log.every_steps": 16}
    policy, _ = softq_torch.fit(env, overrides, lambda scalars: False)
    found = compare(policy, rule, env=env, episodes=30)
    assert found["difference"] == pytest.approx(0, abs=0.3)


def test_a_rule_is_a_prior_on_a_log(tmp_path):
    log = shop.write_log(tmp_path / "log.csv", 2000)
    overrides = {"learner": "offline", "env.id": None, "dataset": log, "eval.held_out": 0}
    overrides |= {"prior": "rule", "prior.function": shop.habit, "tau": 1000, "total_steps": 256}
    policy, _ = softq_torch.fit(None, overrides | {"hydra.run.dir": tmp_path / "run"})
    assert [policy.act([0.5, price]) for price in (0.4, 0.6)] == [0, 1]


def test_a_rule_that_gives_no_action_is_refused_before_the_run(train, tmp_path):
    with pytest.raises(UserError, match="no action of Discrete"):
        train("prior=rule", "prior.function=numpy.exp")
    assert not list(tmp_path.iterdir())
