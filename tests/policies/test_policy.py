import gymnasium as gym
import numpy as np
import pytest

import softq_torch
from softq_torch import UserError
from softq_torch.evaluate import EvaluateArguments, evaluate
from tests.helpers import toy


@pytest.mark.parametrize(
    "kwargs",
    [{}, {"observations": "nested", "actions": "multi_discrete"}, {"observations": "discrete"}],
)
def test_a_batch_gets_the_actions_of_its_rows(train, kwargs):
    policy, _ = train(*toy("Spaces", **kwargs))
    envs = gym.make_vec("ToySpaces-v0", 6, "sync", **kwargs)
    batch, _ = envs.reset(seed=0)
    rows = list(gym.vector.utils.iterate(envs.observation_space, batch))
    masks = np.eye(len(policy.q_values(rows[0])))[[0, 1, 2, 0, 1, 2]]
    for given in batch, rows:
        assert np.array_equal(policy.act_batch(given), [policy.act(row) for row in rows])
        expected = [policy.act(row, mask=mask) for row, mask in zip(rows, masks, strict=True)]
        assert np.array_equal(policy.act_batch(given, mask=masks), expected)


def test_a_saved_policy_loads_evaluates_and_describes_itself(train, tmp_path, capsys):
    policy, result = train(*toy("Counter"))
    policy.save(path := tmp_path / "new folder/policy.pt")
    assert np.array_equal(softq_torch.load(path).q_values([1]), policy.q_values([1]))
    evaluate(EvaluateArguments(run=str(path)))
    assert '"mean": 6.0' in capsys.readouterr().out
    assert "ToyCounter-v0 after 300 steps, obs [1] as a vector of 1, 2 actions" in repr(policy)
    with pytest.raises(UserError, match="resumes from"):
        policy.save(f"{result['run_dir']}/checkpoints/last.pt")


def test_a_category_outside_its_space_is_refused(train):
    policy, _ = train(*toy("Spaces", observations="discrete"))
    with pytest.raises(ValueError, match="7 in 'obs'"):
        policy.act(7)
