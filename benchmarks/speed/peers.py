"""Baselines that are no library call: the same work, written the plain way."""

import numpy as np

from benchmarks.measure import Floats
from tailwatch.kernels.features import trend_basis


def plain_features(window: Floats) -> Floats:
    """The 14 features of frames x channels, each as one NumPy expression."""
    frames, mean, variance = len(window), window.mean(axis=0), window.var(axis=0, ddof=1)
    centred, ordered = window - mean, np.sort(window, axis=0)
    sums, squares = (np.cumsum(np.pad(part, ((1, 0), (0, 0))), axis=0) for part in (centred, centred**2))
    means = (sums[10:] - sums[:-10]) / 10
    variances = (squares[10:] - squares[:-10] - 10 * means**2) / 9
    trend = trend_basis(frames) @ centred
    remainder = centred - trend_basis(frames).T @ trend
    left_out = ((remainder**2).sum(axis=0) - remainder**2 * frames / (frames - 1)) / (frames - 2)
    return np.stack(
        [
            mean,
            variance,
            variances[::10].var(axis=0, ddof=1),
            np.abs(means[10:] - means[:-10]).max(axis=0),
            np.abs(variances[10:] - variances[:-10]).max(axis=0),
            *trend,
            left_out.var(axis=0, ddof=1),
            variance / mean,
            ordered[0],
            ordered[-1],
            ordered[frames // 4 : frames - frames // 4].mean(axis=0) / mean,
            (window * window * window).mean(axis=0) / np.sqrt(variance),
            (centred < 0).sum(axis=0) / (centred > 0).sum(axis=0),
        ]
    )


def sklearn_distances(window: Floats, subwindow: int, targets: int = 16) -> Floats:
    """One step of `pdd` with a KernelDensity for each sub-window, newest pair first."""
    from sklearn.neighbors import KernelDensity

    width = (4 / (3 * subwindow)) ** 0.2 * window.std()
    places = (window.min() + np.ptp(window) * (np.arange(targets) + 0.5) / targets)[:, None]
    parts = window.reshape(-1, subwindow, 1)
    densities = np.exp([KernelDensity(bandwidth=width).fit(part).score_samples(places) for part in parts])
    return np.abs(np.diff(densities, axis=0)).sum(axis=1)[::-1] * width
