"""A user's network keeps an argument whose name the agent has since taken."""

import pytest

import softq_torch
from softq_torch.agent.settings import split
from softq_torch.config.job import compose_job
from tests.toys import TinyNetwork

BUILT_WITH = []


class Namesake(TinyNetwork):
    def __init__(self, input_shape, num_outputs, memory=5, actions=6, read_as=7, gate_inputs=8):
        super().__init__(input_shape, num_outputs, width=memory)
        BUILT_WITH.append((memory, actions, read_as, gate_inputs))


TARGET = f"{__name__}.Namesake"


@pytest.fixture(autouse=True)
def _forget():
    BUILT_WITH.clear()


def test_it_gets_the_values_in_training_and_when_loaded(train):
    given = "+network.memory=32", "network.actions=2", "network.read_as=x", "network.gate_inputs=0"
    policy, result = train(f"network._target_={TARGET}", *given)
    loaded = softq_torch.load(result["run_dir"])
    assert set(BUILT_WITH) == {(32, 2, "x", 0)}
    assert (loaded.q_values([0, 0, 0, 0]) == policy.q_values([0, 0, 0, 0])).all()


def test_its_defaults_stand(train):
    train(f"network._target_={TARGET}")
    assert set(BUILT_WITH) == {(5, 6, 7, 8)}


def test_it_may_be_named_in_a_file(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text(f"network: {{_target_: {TARGET}, memory: 9}}")
    settings, arguments = split(compose_job(["experiment=mine"], str(tmp_path)).config().network)
    assert (settings.memory, arguments) == (False, {"_target_": TARGET, "memory": 9})
