"""The running regressions, against least squares."""

import numpy as np

from tailwatch.kernels import regression


def test_the_weights_leave_each_sensors_least_squares_residual():
    random = np.random.default_rng(0)
    sizes = np.array([1e-3, 1.0, 50.0])
    rows = (random.normal(size=(500, 1)) + 0.3 * random.normal(size=(500, 3))) * sizes
    weights = regression.residual_weights(np, rows.T @ rows / 500, sizes, ridge_share=0.0, ridge=0.0)
    for sensor in range(3):
        others = np.delete(rows, sensor, axis=1)
        slopes, *_ = np.linalg.lstsq(others, rows[:, sensor], rcond=None)
        np.testing.assert_allclose((rows @ weights)[:, sensor], rows[:, sensor] - others @ slopes, rtol=1e-6)


def test_an_outlying_frame_counts_as_one_at_five_sizes():
    products = regression.robust_products(np, np.array([[1000.0, 200.0]]), sizes=np.array([2.0, 1.0]))
    np.testing.assert_allclose(products, [[100, 20], [20, 4]])


def test_flanks_explain_what_the_cable_shares_and_leave_a_local_change():
    random = np.random.default_rng(1)
    gain = np.linspace(1, 3, 60)
    past = 10 * random.normal(size=(400, 1)) * gain + 0.1 * random.normal(size=(400, 60))
    moments = regression.flank_moments(np, regression.centres_and_flanks(np, past)).mean(axis=1)
    now = 25 * gain
    now[30:33] += 2
    left = regression.beyond_flanks(regression.centres_and_flanks(np, now), moments, ridge=0.0)
    np.testing.assert_allclose(left[31], 2, atol=0.9)
    assert np.abs(left[5:20]).max() < 0.2
