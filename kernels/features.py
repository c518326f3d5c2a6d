"""The 14 window features of Talagala et al., for all channels at once."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .arrays import TIE, TINY, Array, Namespace, at_once, sorted_columns

NAMES = (
    "mean", "variance", "lumpiness", "lshift", "vchange", "linearity", "curvature",
    "spikiness", "fano", "minimum", "maximum", "iqmean_ratio", "moment3", "high_low",
)  # fmt: skip
BLOCK = 10
_TILE_VALUES = 1 << 15
MEAN_FLOOR = 0.25
"""Ratios divide by at least this many standard deviations, or they would blow up near a zero mean."""


@lru_cache(maxsize=8)
def trend_basis(frames: int) -> NDArray[np.float64]:
    """Orthonormal polynomials of degree 1 and 2, as two rows."""
    line = np.arange(frames) - (frames - 1) / 2
    bend = line**2 - np.mean(line**2)
    return np.stack([line / np.linalg.norm(line), bend / np.linalg.norm(bend)])


def moments(xp: Namespace, window: Array) -> tuple[Array, Array]:
    """The mean and the deviation of each channel. NaN if a reading is missing."""
    mean, squares = xp.empty((2, window.shape[1]))
    for some in _tiles(xp, window):
        mean[some] = window[:, some].mean(axis=0)
        centred = window[:, some] - mean[some]
        squares[some] = xp.einsum("tc,tc->c", centred, centred)
    return mean, xp.sqrt(squares / (len(window) - 1))


def window_features(xp: Namespace, window: Array) -> Array:
    """Features x channels, in the order of `NAMES`, for a finite window of at least 2 blocks."""
    basis = xp.asarray(trend_basis(len(window)))
    return xp.concatenate([_features(xp, window[:, some], basis) for some in _tiles(xp, window)], axis=1)


def _tiles(xp: Namespace, window: Array) -> list[slice]:
    width = max(at_once(xp, _TILE_VALUES) // len(window), 16)
    return [slice(first, first + width) for first in range(0, window.shape[1], width)]


def _rolling_sums(values: Array) -> Array:
    """Over a block of 10, by doubling."""
    pairs = values[1:] + values[:-1]
    fours = pairs[2:] + pairs[:-2]
    sums = fours[4:-2] + fours[:-6]
    sums += pairs[8:]
    return sums


def _largest_change(xp: Namespace, rolling: Array) -> Array:
    change = rolling[BLOCK:] - rolling[:-BLOCK]
    return xp.abs(change, out=change).max(axis=0)


def _features(xp: Namespace, window: Array, basis: Array) -> Array:
    frames = len(window)
    mean = window.mean(axis=0)
    centred = window - mean
    squares = centred * centred
    variance = squares.sum(axis=0) / (frames - 1)
    deviation = xp.sqrt(variance)

    rolling, spread = _rolling_sums(centred), _rolling_sums(squares)
    spread -= rolling * rolling * (1 / BLOCK)  # the rolling variance, times BLOCK - 1

    trend = basis @ centred
    remainder = basis.T @ trend
    remainder -= centred
    remainder *= remainder
    remainder -= remainder.mean(axis=0)
    # Leaving out one value lowers the variance by a fixed multiple of its square.
    spikiness = xp.einsum("tc,tc->c", remainder, remainder) * (frames / (frames - 1) / (frames - 2)) ** 2 / (frames - 1)

    ordered = sorted_columns(xp, centred).T
    quarter = frames // 4
    size = xp.maximum(xp.maximum(xp.abs(mean), MEAN_FLOOR * deviation), TINY)
    divisor = xp.where(mean < 0, -size, size)
    cubes = (xp.einsum("tc,tc->c", squares, centred) + 3 * mean * variance * (frames - 1)) / frames + mean * mean**2
    # The deviations above and below the mean have equal sums, so their means are as their counts.
    above = (centred > TIE * deviation).view(xp.uint8).sum(axis=0, dtype=xp.uint32)
    below = (centred < -TIE * deviation).view(xp.uint8).sum(axis=0, dtype=xp.uint32)
    return xp.stack(
        [
            mean,
            variance,
            spread[::BLOCK].var(axis=0, ddof=1) / (BLOCK - 1) ** 2,
            _largest_change(xp, rolling) / BLOCK,
            _largest_change(xp, spread) / (BLOCK - 1),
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
