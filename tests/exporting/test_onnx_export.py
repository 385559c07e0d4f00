import gymnasium as gym
import numpy as np
import onnx
import onnxruntime
import pytest

from softq_torch.exporting.onnx import export_onnx
from softq_torch.policies.policy import restore_agent
from tests import toys
from tests.helpers import SHALLOW, checkpoint, toy

OBSERVATION = np.array([0.1, -0.2, 0.03, 0.4], np.float32)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("overrides", "space"),
    [
        (["prior._target_=tests.toys.lean", "tau=0.3"], None),
        ([*toy("Spaces", observations="nested", actions="multi_discrete"), "prior=ema"], "nested"),
        (["network=linear"], None),
        (["env.id=FrozenLake-v1", "network=table", "env.num_envs=4"], "own"),
        (["env.id=MinAtar/Breakout-v1", "eval.max_episode_steps=20"], "own"),
        ([*toy("Masked"), "prior=fixed", "prior.probs=[0,1,2]", "tau=0"], "masked"),
    ],
)
def test_onnx_runtime_gives_the_loaded_policys_answers(train, tmp_path, overrides, space):
    policy, result = train(*overrides, *[SHALLOW] * all("network=" not in o for o in overrides))
    agent = restore_agent(checkpoint(result["run_dir"])["policy"])
    export_onnx(agent, tmp_path / "policy.onnx", opset := 18 if space else 20)
    assert onnx.load(tmp_path / "policy.onnx").opset_import[0].version == opset
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    cases = [{"obs": sign * OBSERVATION} for sign in (1, -1, 2, -3, 0)]
    if space == "nested":
        cases = [{"obs": toys.OBSERVATION_SPACES[space].sample()} for _ in range(5)]
    if space == "own":
        observations = gym.make(result["env_id"]).observation_space
        observations.seed(0)
        cases = [{"obs": observations.sample()} for _ in range(5)]
    if space == "masked":
        cases = [
            {"obs": t, "mask": mask} for t, mask in enumerate([[0, 1, 1], [1, 1, 0], [1, 0, 0]])
        ]
    rows = [agent.observations.encode(c["obs"], {"action_mask": c.get("mask")}) for c in cases]
    for count in 1, len(cases):
        outputs = session.run(
            None, {k: np.stack([row[k] for row in rows[:count]]) for k in rows[0]}
        )
        for case, action, q, probabilities in zip(cases[:count], *outputs[:3], strict=True):
            assert np.array_equal(action, policy.act(**case))
            assert q == pytest.approx(policy.q_values(**case), abs=1e-4)
            assert probabilities == pytest.approx(policy.probabilities(**case), abs=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_a_bad_reading_is_marked_and_each_part_of_an_action_has_an_output(train, tmp_path):
    policy, _ = train(*toy("Spaces", actions="nested"), SHALLOW, "env.action_bins=3")
    _, names = export_onnx(policy._agent, tmp_path / "policy.onnx")
    readings = np.float32([[0.1, 0.2, 0.3], [0.1, np.nan, 0.3], [-np.inf, 0, 0]])
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    outputs = dict(zip(names, session.run(None, {"obs": readings}), strict=True))
    assert names[:4] == ["action", "q_values", "probabilities", "valid"]
    assert outputs["valid"].tolist() == [True, False, False]
    assert np.isnan(outputs["action.arm.0"][1:]).all()
    wanted = policy.act(readings[0])
    for name, part in (
        ("gear", wanted["gear"]),
        ("arm.0", wanted["arm"][0]),
        ("arm.1", wanted["arm"][1]),
    ):
        np.testing.assert_array_equal(outputs[f"action.{name}"][0], part, strict=True)
