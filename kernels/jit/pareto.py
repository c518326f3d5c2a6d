"""Twin of `kernels.pareto.fit`."""

import math

import numpy as np

from ..arrays import Array
from ..pareto import NEAR_ZERO, NEWTON_STEPS, SEARCH, SETTLED, SHAPE_MAX, SHAPE_MIN
from . import compiled, plain, reordered

LARGEST_LOG = 680.0  # of a product that neither overflows nor vanishes


@reordered
def _mean_log(scaled: Array, count: int, x: float) -> float:
    """Of 1 + x Y. The logarithm of a product stands for those of its factors."""
    total, run = 0.0, int(min(LARGEST_LOG / max(abs(math.log1p(x)), 1e-3), len(scaled)))
    for start in range(0, len(scaled), run):
        part, product = scaled[start : start + run], 1.0
        for k in range(len(part)):
            product *= 1 + x * part[k]
        total += math.log(product)
    return total / count


@reordered
def _shares(scaled: Array, count: int, x: float) -> tuple[float, float]:
    """The mean of x Y / (1 + x Y), and of its square. Two values share one division."""
    half, first, second = len(scaled) // 2, 0.0, 0.0
    left, right = scaled[:half], scaled[half:]
    for k in range(half):
        a, b = x * left[k], x * right[k]
        inverse = 1 / ((1 + a) * (1 + b))
        a, b = a * (1 + b) * inverse, b * (1 + a) * inverse
        first += a + b
        second += a * a + b * b
    return first / count, second / count


@compiled
def _profile(scaled: Array, count: int, s: float) -> tuple[float, float, float]:
    """Shape, scale, and negative log-likelihood per peak."""
    x = math.expm1(NEAR_ZERO if abs(s) < NEAR_ZERO else s)
    free = _mean_log(scaled, count, x)
    shape = min(max(free, SHAPE_MIN), SHAPE_MAX)
    return shape, shape / x, math.log(shape / x) + free / shape + free


@compiled
def _newton_step(scaled: Array, count: int, s: float) -> float:
    x = math.expm1(s)
    free, (first, second) = _mean_log(scaled, count, x), _shares(scaled, count, x)
    shape = min(max(free, SHAPE_MIN), SHAPE_MAX)
    slope = first * (1 + 1 / shape) - 1
    bend = 1 - second * (1 + 1 / shape) - ((first / shape) ** 2 if shape == free else 0.0)
    chain = (1 + x) / x
    return min(max(-slope * chain / max(bend * chain * chain + slope * chain, 1e-9), -1.0), 1.0)


@compiled
def _fit(peaks: Array, shapes: Array, scales: Array, found: Array) -> None:
    scaled, bits = (
        np.zeros(-(-peaks.shape[1] // 64) * 64),
        peaks.view(np.int64),
    )  # whole vectors, since zeros add nothing
    for row in range(len(peaks)):
        highest = count = 0
        for k in range(peaks.shape[1]):  # numbers from 0 up are in the order of their bits, whose maximum vectorises
            highest, count = max(highest, bits[row, k]), count + (peaks[row, k] > 0)
        largest = np.int64(highest).view(np.float64)
        for k in range(peaks.shape[1]):
            scaled[k] = peaks[row, k] * (1 / largest)
        s = found[row]
        if math.isnan(s):
            best = np.inf
            for at in SEARCH:
                cost = _profile(scaled, count, at)[2]
                if cost < best:
                    best, s = cost, at
        for _ in range(NEWTON_STEPS):
            at = NEAR_ZERO if abs(s) < NEAR_ZERO else s
            step = _newton_step(scaled, count, at)
            s = min(max(at + step, SEARCH[0]), SEARCH[-1])
            if abs(step) <= SETTLED:
                break
        shapes[row], scale, _cost = _profile(scaled, count, s)
        scales[row], found[row] = scale * largest, s


def fit(peaks: Array, start: Array) -> tuple[Array, Array, Array]:
    shapes, scales, found = np.empty(len(peaks)), np.empty(len(peaks)), start.copy()
    _fit(plain(peaks), shapes, scales, found)
    return shapes, scales, found
