import numpy as np
import pytest

from tailwatch.kernels.bands import band_bins

RATE_HZ, LENGTH, BANDS = 1000, 200, [(5, 50), (50, 500)]


def energy(backend, window):
    bins = [band_bins(LENGTH, RATE_HZ, *band) for band in BANDS]
    return backend.to_host(backend.band_energy(backend.xp.asarray(window), bins))


def slow(column, low, high):
    k = np.arange(LENGTH)
    taper = np.sin(np.pi * (k + 0.5) / LENGTH)
    tapered = (column - column.mean()) * taper
    hertz = [f for f in np.arange(1, LENGTH // 2) * RATE_HZ / LENGTH if low <= f < high]
    power = sum(abs((tapered * np.exp(-2j * np.pi * f * k / RATE_HZ)).sum()) ** 2 for f in hertz)
    return 2 * power / LENGTH / (taper**2).sum()


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"), [("i2", 900, 5000), ("f8", 1e-30, 0), ("f8", 1e-6, 1550), ("f4", 1e25, 0)]
)
def test_equals_the_sums_written_out(backend, dtype, scale, offset):
    window = (np.random.default_rng(0).normal(size=(LENGTH, 330)) * scale + offset).astype(dtype)
    expected = [[slow(column, *band) for column in window.T[[0, 319, 329]].astype(float)] for band in BANDS]
    np.testing.assert_allclose(energy(backend, window)[:, [0, 319, 329]], expected, rtol=1e-4)


def test_a_tone_gives_its_mean_square_in_its_own_band_and_a_hole_gives_nothing(backend):
    window = 3 * np.sin(2 * np.pi * 123 * np.arange(LENGTH) / RATE_HZ)[:, None] + np.zeros(2)
    window[7, 1] = np.inf
    np.testing.assert_allclose(energy(backend, window), [[0, np.nan], [4.5, np.nan]], atol=0.005)
