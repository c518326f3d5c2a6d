"""The 14 window features of Talagala et al., for all channels at once."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .arrays import TIE, TINY, Array, Namespace

NAMES = (
    "mean", "variance", "lumpiness", "lshift", "vchange", "linearity", "curvature",
    "spikiness", "fano", "minimum", "maximum", "iqmean_ratio", "moment3", "high_low",
)  # fmt: skip
BLOCK = 10
MEAN_FLOOR = 0.25
"""Ratios divide by at least this many standard deviations, or they would blow up near a zero mean."""


@lru_cache(maxsize=8)
def trend_basis(frames: int) -> NDArray[np.float64]:
    """Orthonormal polynomials of degree 1 and 2, as two rows."""
    line = np.arange(frames) - (frames - 1) / 2
    bend = line**2 - np.mean(line**2)
    return np.stack([line / np.linalg.norm(line), bend / np.linalg.norm(bend)])


def window_features(xp: Namespace, window: Array) -> Array:
    """Features x channels, in the order of `NAMES`, for a finite window of at least 2 blocks."""
    frames, channels = window.shape
    mean = window.mean(axis=0)
    centred = window - mean
    squares = centred * centred
    variance = squares.sum(axis=0) / (frames - 1)
    deviation = xp.sqrt(variance)

    sums = xp.zeros((2, frames + 1, channels))
    xp.cumsum(centred, axis=0, out=sums[0, 1:])
    xp.cumsum(squares, axis=0, out=sums[1, 1:])
    rolling, rolling_squares = sums[:, BLOCK:] - sums[:, :-BLOCK]
    rolling_variance = (rolling_squares - rolling * rolling / BLOCK) / (BLOCK - 1)

    basis = xp.asarray(trend_basis(frames))
    trend = basis @ centred
    remainder = centred - basis.T @ trend
    # Leaving out one value lowers the variance by a fixed multiple of its square.
    spikiness = (remainder * remainder).var(axis=0, ddof=1) * (frames / (frames - 1) / (frames - 2)) ** 2

    ordered = xp.sort(centred, axis=0)
    quarter = frames // 4
    size = xp.maximum(xp.maximum(xp.abs(mean), MEAN_FLOOR * deviation), TINY)
    divisor = xp.where(mean < 0, -size, size)
    cubes = (squares * centred).mean(axis=0) + 3 * mean * squares.mean(axis=0) + mean**3
    # The deviations above and below the mean have equal sums, so their means are as their counts.
    above = (centred > TIE * deviation).sum(axis=0)
    below = (centred < -TIE * deviation).sum(axis=0)
    return xp.stack(
        [
            mean,
            variance,
            rolling_variance[::BLOCK].var(axis=0, ddof=1),
            xp.abs(rolling[BLOCK:] - rolling[:-BLOCK]).max(axis=0) / BLOCK,
            xp.abs(rolling_variance[BLOCK:] - rolling_variance[:-BLOCK]).max(axis=0),
            trend[0],
            trend[1],
            spikiness,
            variance / divisor,
            mean + ordered[0],
            mean + ordered[-1],
            (mean + ordered[quarter : frames - quarter].mean(axis=0)) / divisor,
            cubes / xp.maximum(deviation, TINY),
            xp.maximum(below, 1) / xp.maximum(above, 1),
        ]
    )
