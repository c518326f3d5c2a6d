"""Robust averages, against SciPy and NumPy."""

import numpy as np
import pytest
from scipy import signal, stats

from tailwatch.kernels import averages

ROWS = np.random.default_rng(0).normal(size=(8, 30))


def test_a_trimmed_mean_agrees_with_scipy_and_is_exact_for_a_constant():
    np.testing.assert_allclose(averages.trimmed_mean(ROWS), stats.trim_mean(ROWS, 1 / 8))
    assert averages.trimmed_mean(np.full((8, 1), 1550.123456)).tolist() == [1550.123456]


def test_a_running_mean_is_plain_at_first_and_then_forgets():
    mean = np.zeros(30)
    for count, row in enumerate(ROWS, 1):
        mean = averages.followed(np, mean, row, np.array(count), memory=8)
    np.testing.assert_allclose(mean, ROWS.mean(axis=0))
    np.testing.assert_allclose(averages.followed(np, mean, mean + 8, np.array(1000), memory=8), mean + 1)


def test_what_fills_a_quarter_of_the_rows_is_not_sustained():
    rows = np.zeros((8, 3))
    rows[:2, 0] = 9
    rows[:6, 1] = 9
    rows[2:, 2] = -9
    assert averages.sustained(np, rows).tolist() == [0, 9, -9]


def test_the_median_of_known_values_agrees_with_numpy():
    rows = np.where(ROWS > 0.5, np.nan, ROWS)
    np.testing.assert_allclose(averages.median_of_known(np, rows)[:, 0], np.nanmedian(rows, axis=1))
    assert np.isnan(averages.median_of_known(np, np.full((1, 4), np.nan))).all()


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.95])
def test_the_wandering_share_of_autocorrelated_noise_is_its_correlation(correlation):
    series = signal.lfilter([1], [1, -correlation], np.random.default_rng(1).normal(size=50_000))
    share = averages.wandering_share(np, np.abs(np.diff(series)).mean(), np.abs(series).mean())
    assert share == pytest.approx(correlation, abs=0.02)
