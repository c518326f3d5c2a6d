"""Twins of `kernels.features`. Inner loops run across channels, so they vectorise.

Adding 0.0 to a minimum or a maximum keeps LLVM from making its store a masked one, which is slow on AMD's Zen 2.
"""

import math
from functools import lru_cache

import numpy as np

from ..arrays import TIE, TINY, Array
from ..features import BLOCK, MEAN_FLOOR, NAMES, trend_basis
from . import compiled, plain

TILE = 64  # channels at a time, so that a window stays in cache


@lru_cache(maxsize=8)
def _sorting_network(count: int) -> Array:
    """Batcher's odd-even merge sort as pairs to compare, less those that only order a quarter or the middle half."""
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
    quarter, kept = count // 4, []
    groups = [(k > 0) + (k >= quarter) + (k >= count - quarter) + (k == count - 1) for k in range(count)]
    for number, (low, high) in enumerate(reversed(pairs), 5):
        if groups[low] != groups[high]:
            kept.append((low, high))
            groups[low], groups[high] = number, -number
    return np.array(kept[::-1], dtype=np.uint64)


@compiled
def _rolling(x: Array, out: Array, scratch: Array) -> None:
    """lumpiness, lshift and vchange of a centred tile."""
    frames, width = len(x), TILE
    sums, spreads = scratch[0], scratch[1]  # of the last blocks, in a ring. A spread is BLOCK - 1 variances
    total, squares, block_mean = np.zeros(width), np.zeros(width), np.zeros(width)
    lumps, shift, change = out[2], out[3], out[4]
    for t in range(frames):
        new, now, then = x[t], t % (2 * BLOCK), (t + BLOCK) % (2 * BLOCK)
        old, gone = x[max(t - BLOCK, 0)], 1.0 * (t >= BLOCK)
        own_sum, own_spread, last_sum, last_spread = sums[now], spreads[now], sums[then], spreads[then]
        for c in range(width):
            total[c] += new[c] - gone * old[c]
            squares[c] += new[c] ** 2 - gone * old[c] ** 2
        for c in range(width):
            own_sum[c], own_spread[c] = total[c], squares[c] - total[c] ** 2 * (1 / BLOCK)
        if (t + 1) % BLOCK == 0:  # Welford's update
            for c in range(width):
                step = own_spread[c] - block_mean[c]
                block_mean[c] += step / ((t + 1) // BLOCK)
                lumps[c] += step * (own_spread[c] - block_mean[c])
        if t >= 2 * BLOCK - 1:
            for c in range(width):
                shift[c] = max(shift[c], abs(own_sum[c] - last_sum[c])) + 0.0
                change[c] = max(change[c], abs(own_spread[c] - last_spread[c])) + 0.0
    for c in range(width):
        lumps[c] /= (frames // BLOCK - 1) * (BLOCK - 1) ** 2
        shift[c] /= BLOCK
        change[c] /= BLOCK - 1


@compiled
def _tile(x: Array, basis: Array, network: Array, out: Array, scratch: Array) -> None:
    """All features of a tile, which is left centred and sorted. `out` starts as zeros."""
    frames, width = len(x), TILE
    mean, variance, line, bend, spikiness, cubes = out[0], out[1], out[5], out[6], out[7], out[12]
    for t in range(frames):
        row = x[t]
        for c in range(width):
            mean[c] += row[c]
    for c in range(width):
        mean[c] /= frames
    for t in range(frames):
        row, straight, bent = x[t], basis[0, t], basis[1, t]
        for c in range(width):
            row[c] -= mean[c]
        for c in range(width):
            variance[c] += row[c] ** 2
            cubes[c] += row[c] ** 3
        for c in range(width):
            line[c] += straight * row[c]
            bend[c] += bent * row[c]
    deviation, usual = np.empty(width), np.empty(width)
    for c in range(width):
        usual[c] = (variance[c] - line[c] ** 2 - bend[c] ** 2) / frames  # of the remainder's squares
        cubes[c] = (cubes[c] + 3 * mean[c] * variance[c]) / frames + mean[c] ** 3
        variance[c] /= frames - 1
        deviation[c] = math.sqrt(variance[c])
    _rolling(x, out, scratch)

    above, below = np.zeros(width, np.int64), np.zeros(width, np.int64)
    for t in range(frames):
        row, straight, bent = x[t], basis[0, t], basis[1, t]
        for c in range(width):
            spikiness[c] += ((row[c] - straight * line[c] - bent * bend[c]) ** 2 - usual[c]) ** 2
        for c in range(width):
            above[c] += row[c] > TIE * deviation[c]
            below[c] += row[c] < -TIE * deviation[c]

    for k in range(len(network)):
        low, high = network[k, 0], network[k, 1]
        for c in range(width):
            a, b = x[low, c], x[high, c]
            x[low, c], x[high, c] = min(a, b) + 0.0, max(a, b) + 0.0
    quarter, middle = frames // 4, out[11]
    for t in range(quarter, frames - quarter):
        row = x[t]
        for c in range(width):
            middle[c] += row[c]

    for c in range(width):
        size = max(abs(mean[c]), MEAN_FLOOR * deviation[c], TINY)
        divisor = -size if mean[c] < 0 else size
        out[7, c] *= (frames / (frames - 1) / (frames - 2)) ** 2 / (frames - 1)
        out[8, c] = variance[c] / divisor
        out[9, c] = mean[c] + x[0, c]
        out[10, c] = mean[c] + x[frames - 1, c]
        out[11, c] = (mean[c] + out[11, c] / (frames - 2 * quarter)) / divisor
        out[12, c] = cubes[c] / max(deviation[c], TINY)
        out[13, c] = max(below[c], 1) / max(above[c], 1)


@compiled
def _aligned(rows: int) -> Array:
    """Zeros of a tile's width, with each row at the start of a cache line."""
    room = np.zeros(rows * TILE + 8)
    start = (8 - np.int64(room.ctypes.data) // 8 % 8) % 8
    return room[start : start + rows * TILE].reshape(rows, TILE)


@compiled
def _features(window: Array, basis: Array, network: Array, out: Array) -> None:
    frames, channels = window.shape
    tile, part, scratch = _aligned(frames), _aligned(len(out)), _aligned(4 * BLOCK).reshape(2, 2 * BLOCK, TILE)
    for first in range(0, channels, TILE):
        width = min(TILE, channels - first)
        for t in range(frames):
            row = window[t, first:]
            for c in range(width):
                tile[t, c] = row[c]
        part.fill(0.0)
        _tile(tile, basis, network, part, scratch)
        for k in range(len(out)):
            row = out[k, first:]
            for c in range(width):
                row[c] = part[k, c]


def window_features(window: Array) -> Array:
    out = np.empty((len(NAMES), window.shape[1]))
    _features(plain(window), trend_basis(len(window)), _sorting_network(len(window)), out)
    return out


@compiled
def _moments(window: Array, mean: Array, deviation: Array) -> None:
    frames, channels = window.shape
    for first in range(0, channels, 8 * TILE):
        total, squares = mean[first : first + 8 * TILE], deviation[first : first + 8 * TILE]
        for t in range(frames):
            row = window[t, first:]
            for c in range(len(total)):
                total[c] += row[c]
        for c in range(len(total)):
            total[c] /= frames
        for t in range(frames):
            row = window[t, first:]
            for c in range(len(total)):
                squares[c] += (row[c] - total[c]) ** 2
        for c in range(len(total)):
            squares[c] = math.sqrt(squares[c] / (frames - 1))


def moments(window: Array) -> tuple[Array, Array]:
    mean, deviation = np.zeros((2, window.shape[1]))
    _moments(plain(window), mean, deviation)
    return mean, deviation
