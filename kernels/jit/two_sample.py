"""Twin of `kernels.two_sample.pair_sums`, over half of the symmetric matrix."""

import math

import numpy as np

from .. import two_sample
from ..arrays import Array
from . import reordered

FARTHEST = two_sample.FARTHEST


@reordered
def _pair_sums(x: Array, y: Array, weights: Array, rows: Array) -> tuple[float, float]:
    kernel, powers = np.empty(len(x), dtype=np.float32), np.empty(len(x), dtype=np.int32)
    scales, squares, weighted, f = powers.view(np.float32), 0.0, 0.0, np.float32
    for i in range(len(x)):
        for k in range(i):  # the exponential as 2^-n e^r, since the library's does not vectorise
            half = min((x[i] - x[k]) ** 2 + (y[i] - y[k]) ** 2, f(FARTHEST))
            n = np.floor(half * f(1 / math.log(2)) + f(0.5))
            r = n * f(math.log(2)) - half
            rest = f(1 / 6) + r * (f(1 / 24) + r * (f(1 / 120) + r * f(1 / 720)))
            kernel[k], powers[k] = f(1) + r * (f(1) + r * (f(0.5) + r * rest)), (127 - np.int32(n)) << 23
        total = own_squares = own_weighted = f(0)
        for k in range(i):
            entry = kernel[k] * scales[k]
            rows[k] += entry
            total += entry
            own_squares += entry * entry
            own_weighted += entry * weights[k]
        rows[i] += total + 1
        squares += 2 * float(own_squares) + 1
        weighted += weights[i] * (2 * own_weighted + weights[i])
    return squares, weighted


def pair_sums(points: Array, weights: Array) -> two_sample.PairSums:
    x, y = np.clip(points.T * math.sqrt(0.5), -1e18, 1e18).astype(np.float32, order="C")
    rows = np.zeros(len(x))
    return two_sample.PairSums(rows, *_pair_sums(x, y, weights.astype(np.float32), rows))
