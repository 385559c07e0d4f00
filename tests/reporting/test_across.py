from functools import partial

import numpy as np
import pytest

from softq_torch.errors import UserError
from softq_torch.reporting.across import overview
from softq_torch.reporting.grouping import compare
from softq_torch.reporting.reading import read_runs
from softq_torch.reporting.statistics import chance_to_improve, estimate, pooled_iqm, profile

# Five envs of seven seeds, with ties.
X = np.array(
    [
        [0.5, 0.2, 0.4, 0.2, 0.1, 0.5, 0.3],
        [0.8, 0.1, 0.3, 0.5, 1.1, 0.5, 1.4],
        [0.5, 0.3, 1.0, 0.7, 0.7, 0.3, 0.7],
        [1.3, 0.6, 0.5, 0.5, 1.4, 0.9, 1.5],
        [0.6, 1.0, 0.7, 1.1, 1.7, 0.5, 1.1],
    ]
)
Y = np.array(
    [
        [0.3, 0.2, 0.2, 0.3, 0.3, 0.4, 0.4],
        [0.8, 0.2, 0.5, 0.7, 0.6, 0.4, 0.4],
        [0.4, 0.7, 0.6, 0.4, 1.1, 0.3, 1.0],
        [0.6, 0.5, 0.4, 0.3, 0.9, 0.5, 0.7],
        [0.8, 0.7, 0.9, 0.6, 1.0, 0.5, 0.8],
    ]
)
THRESHOLDS = np.array([0.25, 0.5, 0.75, 1.0])


# The value, the low and the high end that rliable 1.2.0 gave, from aggregate_iqm,
# create_performance_profile and probability_of_improvement. The ends are random there too.
@pytest.mark.parametrize(
    ("statistic", "samples", "theirs", "noise"),
    [
        (pooled_iqm, [X], [0.6368421, 0.5210526, 0.7736842], 0.011),
        (
            partial(profile, thresholds=THRESHOLDS),
            [X],
            [
                [0.8857143, 0.5142857, 0.3428571, 0.2285714],
                [0.8, 0.3714286, 0.2, 0.1142857],
                [0.9714286, 0.6571429, 0.4857143, 0.3428571],
            ],
            1.01 / 35,
        ),
        (chance_to_improve, [X, Y], [0.6, 0.4632653, 0.7346939], 0.011),
    ],
)
def test_the_figures_are_rliables(statistic, samples, theirs, noise):
    ours = estimate(statistic, *samples)
    assert ours.value == pytest.approx(theirs[0], abs=1e-6)
    assert np.array(ours[1:]) == pytest.approx(np.array(theirs[1:]), abs=noise)


def test_an_env_with_more_seeds_counts_no_more_and_one_seed_has_no_interval():
    result = estimate(pooled_iqm, [np.zeros(11), np.ones(1)])
    assert result.value == pytest.approx(0.5)
    assert np.isnan([result.low, result.high]).all()


@pytest.fixture
def comparisons(tmp_path, write_run):
    """The named group has other settings on each env, and ``tau=9`` was run on one alone."""
    for env, unit in ("A", 1), ("B", 100):
        for seed in 0, 1:
            common = {"env.id": env, "seed": seed}
            write_run(f"{env}{seed}", unit * seed, common, [f"env.id={env}"])
            named = common | {"log.group": "tuned", "gamma": 1 / unit}
            write_run(f"{env}{seed}t", unit * (3 + seed), named, ["gamma=x"])
    write_run("lone", 50, {"env.id": "A", "tau": 9}, ["tau=9"])
    return compare(read_runs(tmp_path / "runs"))


def test_groups_are_matched_across_envs_and_normalised(comparisons):
    found = overview(comparisons, {})
    assert found.bounds == {"A": (0, 4), "B": (0, 400)}
    assert [(m.label, m.iqm.value) for m in found.methods] == [
        ("tuned", 0.875),
        ("(defaults)", 0.125),
    ]
    assert [(*pair, chance.value) for *pair, chance in found.chances] == [
        ("tuned", "(defaults)", 1)
    ]
    assert found.left_out == ["tau=9"]
    assert overview(comparisons, {"A": (1, 2), "B": (100, 200)}).methods[0].iqm.value == 2.5
    assert overview(comparisons[:1], {}) is None


@pytest.mark.parametrize("bounds", [{"A": (0, 1)}, {"A": (0, 1), "B": (1, 1)}])
def test_bounds_must_cover_every_env(comparisons, bounds):
    with pytest.raises(UserError, match=r"needs \[low, high\] for 'B'"):
        overview(comparisons, bounds)
