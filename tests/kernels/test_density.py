import numpy as np
import pytest
from scipy import special, stats

from tailwatch.kernels import density, gumbel, two_sample


def slow_sum(points, centres):
    return np.array([special.logsumexp(-0.5 * ((point - centres) ** 2).sum(axis=1)) for point in points])


@pytest.fixture
def cloud():
    random = np.random.default_rng(0)
    return random.normal(0, 3, (300, 2)), np.concatenate([random.normal(0, 5, (500, 2)), [[1e6, -1e6]]])


def test_kernel_sum_equals_the_plain_sum_however_far_away(backend, cloud):
    centres, points = cloud
    found = backend.log_kernel_sum(backend.xp.asarray(points), backend.xp.asarray(centres))
    np.testing.assert_allclose(backend.to_host(found), slow_sum(points, centres), rtol=1e-9, atol=1e-9)


def test_a_centre_can_be_left_out_of_its_own_sum(backend, cloud):
    centres = cloud[0]
    expected = [slow_sum(centres[k : k + 1], np.delete(centres, k, axis=0))[0] for k in range(len(centres))]
    found = backend.log_kernel_sum(backend.xp.asarray(centres), backend.xp.asarray(centres), True)
    np.testing.assert_allclose(backend.to_host(found), expected, rtol=1e-9, atol=1e-9)


def test_the_grid_is_close_in_the_bulk_and_exact_in_the_tails(backend, cloud):
    centres, points = cloud
    grid = density.GridDensity(backend.xp, backend.xp.asarray(centres), backend.log_kernel_sum)
    found, expected = backend.to_host(grid(backend.xp.asarray(points))), slow_sum(points, centres)
    np.testing.assert_allclose(found, expected, atol=0.1)
    np.testing.assert_allclose(found[expected < -9], expected[expected < -9], rtol=1e-9)


def test_psi_of_a_standard_normal_is_the_distance():
    distance = np.array([0.0, 1.0, 4.0])
    np.testing.assert_allclose(density.psi(np, -0.5 * distance**2, 1, 1.0), distance)


def test_gumbel_fit_and_level_equal_scipy():
    values = stats.gumbel_r(3, 0.5).rvs(400, random_state=1)
    location, scale = gumbel.fit(np, values, np.full(400, 1 / 400))
    np.testing.assert_allclose([location, scale], stats.gumbel_r.fit(values), rtol=1e-6)
    assert gumbel.level(np, location, scale, 1, 1e-3) == pytest.approx(stats.gumbel_r.isf(1e-3, location, scale))


def test_weighted_gumbel_fit_equals_a_fit_to_simulated_extremes():
    random = np.random.default_rng(2)
    scores = random.exponential(size=2000)
    extremes = random.choice(scores, (50_000, 8)).max(axis=1)
    np.testing.assert_allclose(gumbel.fit_largest_of(np, scores, 8), stats.gumbel_r.fit(extremes), rtol=0.02)


def test_discrepancy_equals_that_of_ks(data):
    table = np.genfromtxt(data / "fibre" / "two_samples.csv", delimiter=",", skip_header=1)
    a, b = (part[~np.isnan(part[:, 0])] for part in (table[:, :2], table[:, 2:]))
    h1 = np.array([[0.130144968, -0.002109316], [-0.002109316, 0.107982413]])
    h2 = np.array([[0.115465395, -0.001213043], [-0.001213043, 0.107562808]])
    assert two_sample.discrepancy(np, a, b, h1, h2) == pytest.approx(0.02151395, abs=1e-8)


@pytest.mark.parametrize(("shift", "least", "most"), [(0.0, 0.03, 0.08), (0.7, 0.8, 1.0)])
def test_drift_test_rejects_at_its_level_and_has_power(shift, least, most):
    random = np.random.default_rng(3)
    pairs = ((random.normal(size=(100, 2)), random.normal(shift, 1, (70, 2))) for _ in range(600))
    rejected = np.mean([two_sample.same_density_p(np, a, b, 0.2 * np.eye(2)) < 0.05 for a, b in pairs])
    assert least <= rejected <= most


def test_pair_sums_equal_those_of_the_whole_matrix(backend, cloud):
    points = cloud[1]
    weights, kernel = np.cos(np.arange(len(points))), np.exp(-0.5 * ((points[:, None] - points) ** 2).sum(axis=2))
    rows, squares, weighted = backend.pair_sums(backend.xp.asarray(points), backend.xp.asarray(weights))
    np.testing.assert_allclose(backend.to_host(rows), kernel.sum(axis=1), rtol=1e-5)
    np.testing.assert_allclose([squares, weighted], [(kernel**2).sum(), weights @ kernel @ weights], rtol=1e-5)
