import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict

from softq_torch import UserError
from softq_torch.networks.inputs import Inputs
from softq_torch.plan.reading import read_as
from softq_torch.spaces.observations import ObservationSpec
from tests.helpers import built_learner

LEDGER = "env.id=tests.quiz:LedgerQuiz-v0"


@pytest.mark.parametrize(
    ("space", "frames", "kind"),
    [
        (Box(-np.inf, np.inf, (10, 8)), 1, "vector"),
        (Box(-np.inf, np.inf, (10, 10)), 1, "vector"),
        (Box(-np.inf, np.inf, (200, 40)), 1, "vector"),
        (Box(-np.inf, np.inf, (5, 30, 8)), 1, "vector"),
        (Box(-1, 1, (30, 8)), 1, "vector"),
        (Box(0, np.tile(np.float32(range(1, 21)), (20, 1))), 1, "vector"),
        (Box(0, 1, (8,)), 8, "vector"),
        (Box(-np.inf, np.inf, (10, 8)), 4, "vector"),
        (Box(0, 1, (10, 10)), 1, "image"),
        (Box(0, 7, (20, 10), np.int32), 1, "image"),
        (Box(0, 1, (7, 9, 3)), 1, "image"),
        (Box(0, 255, (84, 84), np.uint8), 4, "image"),
        (Box(-np.inf, np.inf, (3, 64, 64)), 1, "image"),
    ],
)
def test_tables_and_pictures_are_told_apart(space, frames, kind):
    spec = ObservationSpec.from_space(space, frames=frames)
    assert read_as(spec, "auto", keep_shapes=False).leaves[0].kind == kind


def test_a_key_overrules_for_all_parts_or_for_one():
    spec = ObservationSpec.from_space(Dict(board=Box(0, 1, (4, 4)), map=Box(0, 1, (9, 9))))

    def shape(choice):
        return Inputs(read_as(spec, choice, keep_shapes=False)).shape

    assert shape("auto") == {"obs.map": (1, 9, 9), "vector": (16,)}
    assert shape("vector") == (97,)
    assert shape({"board": "image"}) == {"obs.board": (1, 4, 4), "obs.map": (1, 9, 9)}
    with pytest.raises(UserError, match=r"no 'obs\.bored'"):
        shape({"bored": "image"})


class Convolving(torch.nn.Sequential):
    def __init__(self, input_shape, num_outputs):
        super().__init__(torch.nn.Conv2d(1, num_outputs, input_shape[1:]), torch.nn.Flatten())


def test_a_users_network_gets_a_table_in_an_images_shape_with_each_entry_scaled():
    network = f"network._target_={__name__}.Convolving"
    with built_learner(LEDGER, network, "learner.warmup_steps=2000", "total_steps=3000") as built:
        learner, parts = built
        while not learner.updates:
            learner.advance()
        features = parts.agent.inputs(
            learner.buffer.sample(64, 4, torch.device("cpu")).observations
        )
    assert features.shape[1:] == (1, 12, 9)
    assert features[:, 0, -1, 0].std() == pytest.approx(1, abs=0.25)  # raw, it is 0.008
    assert features[:, 0, 0, 8].std() == pytest.approx(1, abs=0.25)  # and this 3e7


def test_the_first_lines_say_what_was_decided(train, capsys):
    train(LEDGER, "network.hidden_sizes=[4]")
    said = capsys.readouterr().out
    assert "obs [12, 9] as a vector of 108" in said
    assert f"{2 * (109 * 4 + 8) + 5 * 5} weights, on cpu" in said
    train(LEDGER, "network.read_as=image")
    assert "as a 12x9 image of 1 channel" in capsys.readouterr().out
