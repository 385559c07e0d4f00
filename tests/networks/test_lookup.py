import itertools

import numpy as np
import pytest
import torch
from gymnasium import spaces

from softq_torch import UserError
from softq_torch.networks import Table, TileCoding
from softq_torch.networks.inputs import Inputs
from softq_torch.spaces.observations import ObservationSpec


def tile_coding(space, tilings=8, tiles=4, bounds=None):
    return TileCoding(ObservationSpec.from_space(space), 2, tilings, tiles, bounds)


def test_a_table_has_one_row_for_each_combination_of_categories():
    space = spaces.Tuple([spaces.Discrete(3, start=-1), spaces.MultiDiscrete([2, 4], start=[5, 0])])
    spec = ObservationSpec.from_space(space)
    states = np.array(list(itertools.product(range(-1, 2), range(5, 7), range(4))))
    observations, table = {"obs.0": states[:, 0], "obs.1": states[:, 1:]}, Table(spec, 2)
    rows = table.rows(Inputs(spec)({k: torch.tensor(v) for k, v in observations.items()}))
    assert sorted(rows.flatten().tolist()) == list(range(len(table.weight)))
    assert np.array_equal(table.host_rows(observations), rows)


@pytest.mark.parametrize(("distance", "shared"), [(0, 8), (0.25, 6), (0.5, 4), (1, 0)])
def test_points_share_tiles_in_proportion_to_their_nearness(distance, shared):
    points = torch.tensor([[1.01, 2.01], [1.01, 2.01 + distance]])
    first, second = tile_coding(spaces.Box(0, 4, (2,))).rows(points)
    assert (first == second).sum() == shared


@pytest.mark.parametrize("space", [spaces.Box(-1, 1, (2,)), spaces.Box(-np.inf, np.inf, (30,))])
def test_any_point_has_one_tile_of_its_own_in_each_tiling(space):
    network, generator = tile_coding(space), torch.Generator().manual_seed(0)
    rows = network.rows(
        torch.randn(60, *space.shape, generator=generator) * torch.logspace(-1, 9, 60)[:, None]
    )
    assert torch.equal(rows // (len(network.weight) // 8), torch.arange(8).expand(60, 8))
    assert len(rows.unique(dim=0)) > 5


def test_bounds_replace_the_spaces():
    points = torch.tensor([[0.1], [0.9]])
    wide = spaces.Box(0, 1000, (1,))
    assert torch.equal(*tile_coding(wide).rows(points))
    assert torch.ne(*tile_coding(wide, bounds=[(0, 1)]).rows(points)).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tile_coding(spaces.Discrete(3)), "network=table"),
        (lambda: tile_coding(spaces.Box(0, 1, (2,)), bounds=[(0, 1)]), "2 entries"),
        (lambda: Table(ObservationSpec.from_space(spaces.MultiDiscrete([99] * 9)), 2), "states"),
    ],
)
def test_an_unsuitable_space_is_refused(build, message):
    with pytest.raises(UserError, match=message):
        build()
