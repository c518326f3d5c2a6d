import numpy as np
import pytest

from benchmarks import measure
from tailwatch.kernels.features import NAMES


def slow_features(x):
    """The definitions, written out for one series."""
    w, t = len(x), np.arange(len(x))
    means = np.array([x[k : k + 10].mean() for k in range(w - 9)])
    variances = np.array([x[k : k + 10].var(ddof=1) for k in range(w - 9)])
    basis = np.linalg.qr(np.vander(t, 3, increasing=True).astype(float))[0]
    basis *= np.sign(basis[-1])
    remainder = x - np.polyval(np.polyfit(t, x, 2), t)
    mean = x.mean()
    return [
        mean,
        x.var(ddof=1),
        variances[::10].var(ddof=1),
        np.abs(means[10:] - means[:-10]).max(),
        np.abs(variances[10:] - variances[:-10]).max(),
        basis[:, 1] @ x,
        basis[:, 2] @ x,
        np.var([np.delete(remainder, k).var(ddof=1) for k in range(w)], ddof=1),
        x.var(ddof=1) / mean,
        x.min(),
        x.max(),
        np.sort(x)[w // 4 : w - w // 4].mean() / mean,
        (x**3).mean() / x.std(ddof=1),
        (x[x > mean].mean() - mean) / (mean - x[x < mean].mean()),
    ]


def features(backend, window):
    return backend.to_host(backend.window_features(backend.xp.asarray(window)))


@pytest.mark.parametrize("frames", [20, 37, 100])
def test_features_equal_their_definitions(backend, frames):
    window = np.random.default_rng(frames).lognormal(2, 0.5, (frames, 70))
    expected = np.array([slow_features(series) for series in window.T]).T
    np.testing.assert_allclose(features(backend, window), expected, rtol=1e-8, atol=1e-9)


def test_flat_and_zero_mean_series_give_finite_features(backend):
    window = np.zeros((100, 3))
    window[:, 1], window[:, 2] = 7.0, np.tile([1.0, -1.0], 50)
    assert np.isfinite(features(backend, window)).all()


def test_features_match_the_r_package_on_the_real_cable(backend, data):
    expected = np.loadtxt(data / "fibre" / "features_first_100_frames.csv", delimiter=",", skiprows=1).T
    found = features(backend, measure.cable(data)[:100])
    for name, ours, theirs in zip(NAMES, found, expected, strict=True):
        if name not in ("curvature", "spikiness", "iqmean_ratio"):  # which the package defines otherwise
            np.testing.assert_allclose(ours, theirs, rtol=1e-8, err_msg=name)


def test_moments_hold_a_large_offset_and_show_a_hole(backend):
    window = np.random.default_rng(0).normal(1550, 1e-4, (100, 700))
    window[3, 600] = np.nan
    mean, deviation = map(backend.to_host, backend.moments(backend.xp.asarray(window)))
    np.testing.assert_allclose([mean, deviation], [window.mean(axis=0), window.std(axis=0, ddof=1)], rtol=1e-9)
