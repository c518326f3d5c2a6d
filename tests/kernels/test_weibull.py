"""The list of highest peaks against a sorted list, and the tail against laws whose quantiles are known."""

import numpy as np
import pytest
from scipy import stats

from tailwatch.kernels import weibull

KEPT = 64


def highest(values):
    return -np.sort(-values, axis=-1)[..., :KEPT]


def test_the_list_keeps_the_highest_with_their_stamps():
    values = np.random.default_rng(0).exponential(size=(3, 200))
    peaks, stamps = np.full((3, KEPT), weibull.NO_PEAK), np.zeros((3, KEPT), dtype=np.int64)
    for stamp, peak in enumerate(values.T):
        peaks, stamps = weibull.with_peak(np, peaks, stamps, peak, stamp)
    np.testing.assert_array_equal(peaks, highest(values))
    np.testing.assert_array_equal(np.take_along_axis(values, stamps, axis=1), peaks)

    peaks, stamps = weibull.without(np, peaks, stamps, is_dropped=stamps < 150)
    for row in range(3):
        left = peaks[row] >= 0
        assert left.sum() > 5 and not left[left.sum() :].any()
        np.testing.assert_array_equal(peaks[row, left], highest(values[row, 150:])[: left.sum()])
        np.testing.assert_array_equal(values[row, stamps[row, left]], peaks[row, left])


@pytest.mark.parametrize(("allowed", "expected"), [(64, 5), (4, 2), (1, 0)])
def test_faults_end_at_the_lowest_gap_that_is_allowed(allowed, expected):
    peaks = np.array([[900, 800, 50, 45, 40, *np.linspace(4, 1, KEPT - 5)]])
    may_be_faults = np.arange(KEPT)[None] < allowed
    assert weibull.count_faults(np, peaks, may_be_faults, np.array([3.0]), np.array([0.1])).tolist() == [expected]


def test_nothing_is_a_fault_for_standing_above_zeros_by_less_than_the_floor_allows():
    peaks = np.array([[2.0] + [0.0] * (KEPT - 1)])
    assert weibull.count_faults(np, peaks, peaks > 0, np.array([3.0]), floor=np.array([1.0])).tolist() == [0]


@pytest.mark.parametrize("index", [0.5, 1.0, 2.0])
def test_the_tail_of_a_weibull_law_gives_its_index_and_its_far_quantile(index):
    law, samples, runs = stats.weibull_min(1 / index), 2000, 400
    peaks = highest(law.rvs((runs, samples), random_state=0))
    none, ones = np.zeros(runs, dtype=np.int64), np.ones(runs)
    tail = weibull.fit(np, peaks, none, rank=3 * ones, floor=1e-9 * ones, samples=samples * ones)
    estimate = tail.log_excess / tail.evidence
    assert estimate.mean() == pytest.approx(index, rel=0.1)
    threshold = tail.anchor * weibull.growth(np, estimate, samples / tail.rank, 1e6)
    assert np.median(threshold) == pytest.approx(law.isf(1e-6), rel=0.1)


def test_too_few_peaks_give_no_tail():
    peaks = np.array([[3.0, 2.0] + [weibull.NO_PEAK] * (KEPT - 2)])
    tail = weibull.fit(np, peaks, np.array([0]), np.array([1.0]), np.array([0.1]), np.array([50.0]))
    assert np.isnan(tail.anchor).all() and not tail.evidence.any()
