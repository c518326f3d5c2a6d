"""Work along a cable, against SciPy and plain loops."""

import numpy as np
import pytest
from scipy import ndimage

from tailwatch.kernels import spatial

VALUES = np.random.default_rng(0).normal(size=(2, 53))


@pytest.mark.parametrize("reach", [1, 3, 9])
def test_a_median_of_three_is_that_of_the_nearest_three_that_fit(reach):
    middles = np.arange(53) + reach * (np.arange(53) < reach) - reach * (np.arange(53) >= 53 - reach)
    expected = np.median([VALUES[:, middles - reach], VALUES[:, middles], VALUES[:, middles + reach]], axis=0)
    np.testing.assert_array_equal(spatial.median_of_three(np, VALUES, reach), expected)


@pytest.mark.parametrize("points", [3, 9, 27])
def test_a_wide_median_keeps_an_event_of_its_width_and_drops_a_narrow_one(points):
    cable = np.zeros(200)
    cable[40 : 40 + points] = 5
    cable[150 : 150 + points // 3] = 5
    assert np.flatnonzero(spatial.median_across(np, cable, points)).tolist() == list(range(40, 40 + points))


def test_a_cable_too_short_for_a_wide_median_gets_a_narrower_one():
    short = VALUES[:, :20]
    np.testing.assert_array_equal(spatial.median_across(np, short, 27), spatial.median_across(np, short, 9))


@pytest.mark.parametrize(("loud_points", "expected"), [(500, 1), (700, 9)])
def test_the_spread_rises_only_when_most_of_the_cable_does(loud_points, expected):
    cable = np.where(np.arange(1000) < loud_points, -9.0, 1.0)
    assert spatial.spread(np, cable).tolist() == [expected]


@pytest.mark.parametrize("radius", [1, 4, 11, 60])
def test_dilation_agrees_with_scipy(radius):
    mask = VALUES[0] > 1.4
    expected = ndimage.binary_dilation(mask, iterations=radius)
    np.testing.assert_array_equal(spatial.dilate(np, mask, radius), expected)


def test_a_nearby_sum_is_a_box_filter():
    expected = ndimage.convolve1d(VALUES, np.ones(5), mode="constant")
    np.testing.assert_allclose(spatial.nearby_sum(np, VALUES, 2), expected)


@pytest.mark.parametrize("points", [17, 32, 53])
def test_stretches_cover_every_point_once(points):
    values = VALUES[:, :points]
    numbers = spatial.stretch_numbers(np, points)
    stretches = [values[:, numbers == number] for number in range(spatial.stretch_count(points))]
    np.testing.assert_array_equal(spatial.stretch_maxima(np, values).T, [each.max(axis=1) for each in stretches])
    np.testing.assert_allclose(spatial.stretch_means(np, values).T, [each.mean(axis=1) for each in stretches])
