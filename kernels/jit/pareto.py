"""Twin of `kernels.pareto.fit`."""

import math

import numpy as np

from ..arrays import Array
from ..pareto import NEAR_ZERO, NEWTON_STEPS, SEARCH, SETTLED, SHAPE_MAX, SHAPE_MIN
from . import compiled


@compiled
def _profile(scaled: Array, s: float) -> tuple[float, float, float, float]:
    """Shape, scale, negative log-likelihood per peak, and Newton's next s."""
    s = NEAR_ZERO if abs(s) < NEAR_ZERO else s
    x = math.expm1(s)
    free = first = second = 0.0
    for value in scaled:
        share = x * value / (1 + x * value)
        free += math.log1p(x * value)
        first += share
        second += share * share
    free, first, second = free / len(scaled), first / len(scaled), second / len(scaled)
    shape = min(max(free, SHAPE_MIN), SHAPE_MAX)
    slope = first * (1 + 1 / shape) - 1
    bend = 1 - second * (1 + 1 / shape) - ((first / shape) ** 2 if shape == free else 0.0)
    chain = (1 + x) / x
    step = -slope * chain / max(bend * chain * chain + slope * chain, 1e-9)
    return shape, shape / x, math.log(shape / x) + free / shape + free, s + min(max(step, -1.0), 1.0)


@compiled
def _fit(peaks: Array, shapes: Array, scales: Array, found: Array) -> None:
    buffer = np.empty(peaks.shape[1])
    for row in range(len(peaks)):
        largest, count = 0.0, 0
        for value in peaks[row]:
            if value > 0:
                buffer[count] = value
                largest, count = max(largest, value), count + 1
        scaled = buffer[:count]
        for k in range(count):
            scaled[k] /= largest
        s = found[row]
        if math.isnan(s):
            best = np.inf
            for at in SEARCH:
                cost = _profile(scaled, at)[2]
                if cost < best:
                    best, s = cost, at
        for _ in range(NEWTON_STEPS):
            at = NEAR_ZERO if abs(s) < NEAR_ZERO else s
            following = _profile(scaled, at)[3]
            s = min(max(following, SEARCH[0]), SEARCH[-1])
            if abs(following - at) <= SETTLED:
                break
        shapes[row], scale, _cost, _next = _profile(scaled, s)
        scales[row], found[row] = scale * largest, s


def fit(peaks: Array, start: Array) -> tuple[Array, Array, Array]:
    shapes, scales, found = np.empty(len(peaks)), np.empty(len(peaks)), start.copy()
    _fit(np.ascontiguousarray(peaks), shapes, scales, found)
    return shapes, scales, found
