"""Twin of `kernels.features.window_features`. Inner loops run across channels, so they vectorise."""

import math
from functools import lru_cache

import numpy as np

from ..arrays import TIE, TINY, Array
from ..features import BLOCK, MEAN_FLOOR, NAMES, trend_basis
from . import compiled

_TILE = 64  # channels at a time, so that a window stays in cache


@lru_cache(maxsize=8)
def _sorting_network(count: int) -> Array:
    """Batcher's odd-even merge sort as pairs to compare. It has no branches."""
    pairs: list[tuple[int, int]] = []
    size = 1
    while size < count:
        reach = size
        while reach:
            for first in range(reach % size, count - reach, 2 * reach):
                pairs.extend(
                    (i, i + reach)
                    for i in range(first, min(first + reach, count - reach))
                    if i // (2 * size) == (i + reach) // (2 * size)
                )
            reach //= 2
        size *= 2
    return np.array(pairs, dtype=np.int64)


@compiled
def _add_spread(value: Array, count: int, mean: Array, squares: Array) -> None:
    """Welford's update."""
    for c in range(len(value)):
        change = value[c] - mean[c]
        mean[c] += change / count
        squares[c] += change * (value[c] - mean[c])


@compiled
def _rolling(x: Array, out: Array) -> None:
    """lumpiness, lshift and vchange of a centred tile."""
    frames, width = x.shape
    total, squares = np.zeros(width), np.zeros(width)
    sums, variances = np.zeros((frames, width)), np.zeros((frames, width))
    block_mean = np.zeros(width)
    for t in range(frames):
        for c in range(width):
            total[c] += x[t, c]
            squares[c] += x[t, c] ** 2
        if t < BLOCK - 1:
            continue
        for c in range(width):
            sums[t, c] = total[c]
            variances[t, c] = (squares[c] - total[c] ** 2 / BLOCK) / (BLOCK - 1)
        for c in range(width):
            total[c] -= x[t - BLOCK + 1, c]
            squares[c] -= x[t - BLOCK + 1, c] ** 2
        if (t + 1) % BLOCK == 0:
            _add_spread(variances[t], (t + 1) // BLOCK, block_mean, out[2])
        if t >= 2 * BLOCK - 1:
            for c in range(width):
                out[3, c] = max(out[3, c], abs(sums[t, c] - sums[t - BLOCK, c]))
                out[4, c] = max(out[4, c], abs(variances[t, c] - variances[t - BLOCK, c]))
    for c in range(width):
        out[2, c] /= frames // BLOCK - 1
        out[3, c] /= BLOCK


@compiled
def _tile(x: Array, basis: Array, network: Array, out: Array) -> None:
    """All features of a tile, which is left centred and sorted. `out` starts as zeros."""
    frames, width = x.shape
    mean, variance, line, bend, cubes = out[0], out[1], out[5], out[6], out[12]
    for t in range(frames):
        for c in range(width):
            mean[c] += x[t, c]
    for c in range(width):
        mean[c] /= frames
    for t in range(frames):
        for c in range(width):
            x[t, c] -= mean[c]
        for c in range(width):
            variance[c] += x[t, c] ** 2
            cubes[c] += x[t, c] ** 3
        for c in range(width):
            line[c] += basis[0, t] * x[t, c]
            bend[c] += basis[1, t] * x[t, c]
    deviation = np.empty(width)
    for c in range(width):
        cubes[c] = (cubes[c] + 3 * mean[c] * variance[c]) / frames + mean[c] ** 3
        variance[c] /= frames - 1
        deviation[c] = math.sqrt(variance[c])
    _rolling(x, out)

    above, below = np.zeros(width), np.zeros(width)
    remainder, remainder_mean = np.empty(width), np.zeros(width)
    for t in range(frames):
        for c in range(width):
            remainder[c] = (x[t, c] - basis[0, t] * line[c] - basis[1, t] * bend[c]) ** 2
        _add_spread(remainder, t + 1, remainder_mean, out[7])
        for c in range(width):
            above[c] += x[t, c] > TIE * deviation[c]
            below[c] += x[t, c] < -TIE * deviation[c]

    for k in range(len(network)):
        low, high = x[network[k, 0]], x[network[k, 1]]
        for c in range(width):
            low[c], high[c] = min(low[c], high[c]), max(low[c], high[c])
    quarter = frames // 4
    for t in range(quarter, frames - quarter):
        for c in range(width):
            out[11, c] += x[t, c]

    for c in range(width):
        size = max(abs(mean[c]), MEAN_FLOOR * deviation[c], TINY)
        divisor = -size if mean[c] < 0 else size
        out[7, c] *= (frames / (frames - 1) / (frames - 2)) ** 2 / (frames - 1)
        out[8, c] = variance[c] / divisor
        out[9, c] = mean[c] + x[0, c]
        out[10, c] = mean[c] + x[frames - 1, c]
        out[11, c] = (mean[c] + out[11, c] / (frames - 2 * quarter)) / divisor
        out[12, c] = cubes[c] / max(deviation[c], TINY)
        out[13, c] = max(below[c], 1.0) / max(above[c], 1.0)


def window_features(window: Array) -> Array:
    frames, channels = window.shape
    basis, network = trend_basis(frames), _sorting_network(frames)
    out = np.empty((len(NAMES), channels))
    for first in range(0, channels, _TILE):
        tile = np.array(window[:, first : first + _TILE], order="C")
        part = np.zeros((len(NAMES), tile.shape[1]))
        _tile(tile, basis, network, part)
        out[:, first : first + _TILE] = part
    return out
