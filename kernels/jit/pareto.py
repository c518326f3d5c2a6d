"""Twin of `kernels.pareto.fit`."""

import math

import numpy as np

from ..arrays import Array
from ..pareto import NEAR_ZERO, NEWTON_STEPS, SEARCH, SETTLED, SHAPE_MAX, SHAPE_MIN
from . import compiled, plain, reordered

RUN = 48  # factors 1 + x Y, each within e^14 of 1, whose product cannot overflow


@reordered
def _sums(scaled: Array, x: float) -> tuple[float, float, float]:
    """Of ln(1 + x Y), of x Y / (1 + x Y) and of its square. A logarithm of a product replaces most of them."""
    logs = first = second = 0.0
    for k in range(len(scaled)):
        share = x * scaled[k] / (1 + x * scaled[k])
        first += share
        second += share * share
    run = int(min(RUN * 14 / max(abs(math.log1p(x)), 1e-3), len(scaled)))
    for start in range(0, len(scaled), run):
        part, product = scaled[start : start + run], 1.0
        for k in range(len(part)):
            product *= 1 + x * part[k]
        logs += math.log(product)
    return logs, first, second


@compiled
def _profile(scaled: Array, count: int, s: float) -> tuple[float, float, float, float]:
    """Shape, scale, negative log-likelihood per peak, and Newton's next s."""
    s = NEAR_ZERO if abs(s) < NEAR_ZERO else s
    x = math.expm1(s)
    free, first, second = _sums(scaled, x)
    free, first, second = free / count, first / count, second / count
    shape = min(max(free, SHAPE_MIN), SHAPE_MAX)
    slope = first * (1 + 1 / shape) - 1
    bend = 1 - second * (1 + 1 / shape) - ((first / shape) ** 2 if shape == free else 0.0)
    chain = (1 + x) / x
    step = -slope * chain / max(bend * chain * chain + slope * chain, 1e-9)
    return shape, shape / x, math.log(shape / x) + free / shape + free, s + min(max(step, -1.0), 1.0)


@compiled
def _fit(peaks: Array, shapes: Array, scales: Array, found: Array) -> None:
    scaled, bits = np.empty(peaks.shape[1]), peaks.view(np.int64)
    for row in range(len(peaks)):
        highest = count = 0
        for k in range(len(scaled)):  # numbers from 0 up are in the order of their bits, whose maximum vectorises
            highest, count = max(highest, bits[row, k]), count + (peaks[row, k] > 0)
        largest = np.int64(highest).view(np.float64)
        for k in range(len(scaled)):
            scaled[k] = peaks[row, k] / largest
        s = found[row]
        if math.isnan(s):
            best = np.inf
            for at in SEARCH:
                cost = _profile(scaled, count, at)[2]
                if cost < best:
                    best, s = cost, at
        for _ in range(NEWTON_STEPS):
            at = NEAR_ZERO if abs(s) < NEAR_ZERO else s
            following = _profile(scaled, count, at)[3]
            s = min(max(following, SEARCH[0]), SEARCH[-1])
            if abs(following - at) <= SETTLED:
                break
        shapes[row], scale, _cost, _next = _profile(scaled, count, s)
        scales[row], found[row] = scale * largest, s


def fit(peaks: Array, start: Array) -> tuple[Array, Array, Array]:
    shapes, scales, found = np.empty(len(peaks)), np.empty(len(peaks)), start.copy()
    _fit(plain(peaks), shapes, scales, found)
    return shapes, scales, found
