import numpy as np
import pytest
from scipy import stats

from softq_torch.support.intervals import interval, student_quantile


@pytest.mark.parametrize("freedom", [1, 2, 3, 4, 29, 200, 201, 5000])
@pytest.mark.parametrize("miss", [0.05, 0.05 / 7])
def test_the_quantile_is_scipys(freedom, miss):
    assert student_quantile(freedom, miss) == pytest.approx(stats.t.isf(miss / 2, freedom), 1e-5)


def test_a_sample_with_no_skew_gets_students_interval():
    values = np.array([1.0, 2, 4, 6, 7])
    assert interval(values) == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())


def test_a_heavy_tail_is_covered_where_students_interval_is_not():
    samples, truth = np.random.default_rng(0).lognormal(0, 1.2, (1500, 40)), np.exp(0.72)
    ours, students = np.array([*map(interval, samples)]).T, stats.ttest_1samp(samples, 0, 1)
    held = [np.mean((a <= truth) & (truth <= b)) for a, b in (ours, students.confidence_interval())]
    assert held[0] > 0.93 > 0.89 > held[1]
