"""`kernels.profile` along the diagonals, where each pair's covariance follows from the one before.

Those running sums only choose the neighbours. They start afresh on a schedule, and wherever a subsequence is so
much calmer than the ones before it that their rounding would swamp it.
"""

from typing import NamedTuple

import numpy as np

from .. import profile
from ..arrays import Array
from . import compiled, reordered

FLAT, SAME = profile.FLAT, profile.SAME
TILE = 256  # diagonals at once
CALMER = 1e4  # in squared norm
SCHEDULE = 16_384


class _Terms(NamedTuple):
    """For each subsequence. A squared distance is size + size - 2 covariance gain gain + (level - level)^2."""

    mean: Array
    size: Array
    gain: Array
    level: Array
    change: Array  # with `excess`, what the covariance gains in the step to the next
    excess: Array
    fresh: Array  # the first subsequence from here on at which the sums start afresh


def nearest(series: Array, search: profile.Search, first: int) -> Array:
    """As its namesake."""
    return _nearest(np.ascontiguousarray(series), *search, search.exclusion, first)


@reordered
def _moments(part: Array) -> tuple[float, float]:
    """The mean, and the squared norm about it, which is 0 if it is flat."""
    total = squares = 0.0
    for t in range(len(part)):
        total += part[t] - part[0]
    mean = part[0] + total / len(part)
    for t in range(len(part)):
        squares += (part[t] - mean) ** 2
    return mean, squares if squares > len(part) * (FLAT * mean) ** 2 else 0.0


@reordered
def _covariance(a: Array, a_mean: float, b: Array, b_mean: float) -> float:
    total = 0.0
    for t in range(len(a)):
        total += (a[t] - a_mean) * (b[t] - b_mean)
    return total


@compiled
def _distance(a: Array, b: Array, normalise: bool) -> float:
    window = len(a)
    a_mean, a_size = _moments(a)
    b_mean, b_size = _moments(b)
    a_gain, b_gain = 1.0 * (a_size > 0), 1.0 * (b_size > 0)
    total = 0.0 if normalise else window * (a_mean - b_mean) ** 2
    if normalise:
        a_gain, b_gain = np.sqrt(window / a_size) if a_size else 0.0, np.sqrt(window / b_size) if b_size else 0.0
    for t in range(window):
        total += ((a[t] - a_mean) * a_gain - (b[t] - b_mean) * b_gain) ** 2
    return float(np.sqrt(total)) if total > SAME**2 * (a_size * a_gain**2 + b_size * b_gain**2) else 0.0


@compiled
def _prepare(raw: Array, window: int, normalise: bool) -> tuple[Array, _Terms]:
    """The series about its middle and with its gaps filled, and its terms."""
    count = len(raw) - window + 1
    sample = raw[:: len(raw) // 64 + 1]
    middle = np.nanmedian(sample)
    middle = 0.0 if np.isnan(middle) else middle
    x, blank = np.empty(len(raw)), np.zeros((6, count))
    mean, size, gain, level, change, excess = blank[0], blank[1], blank[2], blank[3], blank[4], blank[5]
    last, gap = 0.0, -1
    for t in range(len(raw)):
        if np.isnan(raw[t]):
            gap = t
        else:
            last = raw[t] - middle
        x[t] = last
        if t >= window - 1 and gap > t - window:
            size[t - window + 1] = np.inf
    fresh, peak = np.full(count + 1, count), 0.0
    for i in range(count):
        mean[i], squares = _moments(x[i : i + window])
        if squares <= window * (FLAT * (mean[i] + middle)) ** 2:
            squares = 0.0
        if i % SCHEDULE == 0 or 0 < squares * CALMER < peak or (squares == 0 < peak and not normalise):
            fresh[i], peak = i, 0.0
        peak = max(peak, squares)
        if squares:
            gain[i] = np.sqrt(window / squares) if normalise else 1.0
            size[i] += window if normalise else squares
        level[i] = 0.0 if normalise else np.sqrt(window) * mean[i]
        if i:
            change[i - 1] = (x[i + window - 1] - x[i - 1]) / 2
            excess[i - 1] = (x[i + window - 1] - mean[i]) + (x[i - 1] - mean[i - 1])
    for i in range(count - 1, -1, -1):
        fresh[i] = min(fresh[i], fresh[i + 1])
    return x, _Terms(mean, size, gain, level, change, excess, fresh)


@compiled
def _keep(best: Array, index: Array, worst: Array, i: int, j: int, key: float) -> None:
    """Put j among the nearest of i, in order."""
    place = best.shape[1] - 1
    while place and best[i, place - 1] > key:
        best[i, place], index[i, place] = best[i, place - 1], index[i, place - 1]
        place -= 1
    best[i, place], index[i, place] = key, j
    worst[i] = best[i, -1]


@compiled
def _tile(x: Array, terms: _Terms, low: int, high: int, first: int, mutual: bool, found: tuple[Array, ...]) -> None:
    """The pairs whose lag is from `low` up to below `high`. Slot c holds the lag `high` - 1 - c."""
    mean, size, gain, level, change, excess, fresh = terms
    best, index, worst = found
    window, sums, keys = len(x) - len(mean) + 1, np.zeros(TILE), np.empty(TILE)
    top = low if mutual else max(low, first)
    for i in range(top, len(mean)):
        base = i - high + 1
        start, stop = max(base, 0), i - low + 1
        whole = i == top or fresh[i] == i
        j = start if whole else fresh[start]
        while j < stop:
            sums[j - base] = _covariance(x[i : i + window], mean[i], x[j : j + window], mean[j])
            j = j + 1 if whole else fresh[j + 1]
        hits, bound = 0, worst[i]
        own_size, own_gain, own_level = size[i], 2 * gain[i], level[i]
        own_change, own_excess = change[i], excess[i]
        for step in range(stop - start):  # unsigned indices let the loop vectorise
            at, slot = np.uint64(start + step), np.uint64(start - base + step)
            key = own_size + size[at] - sums[slot] * own_gain * gain[at] + (own_level - level[at]) ** 2
            sums[slot] += own_change * excess[at] + own_excess * change[at]
            keys[slot] = key
            hits += (key < bound) | (mutual & (key < worst[at]))
        if hits:
            for j in range(start, stop):
                key = keys[j - base]
                if key < worst[i]:
                    _keep(best, index, worst, i, j, key)
                if mutual and key < worst[j]:
                    _keep(best, index, worst, j, i, key)


@compiled
def _nearest(series: Array, window: int, k: int, normalise: bool, reach: int, exclusion: int, first: int) -> Array:
    count = series.shape[1] - window + 1
    out = np.full((len(series), count - first), np.nan)
    for channel in range(len(series)):
        raw = series[channel]
        x, terms = _prepare(raw, window, normalise)
        best, index, worst = np.full((count, k), np.inf), np.full((count, k), -1), np.full(count, np.inf)
        lags = min(reach + 1, count) if reach else count
        for low in range(exclusion + 1, lags, TILE):
            _tile(x, terms, low, min(low + TILE, lags), first, reach == 0, (best, index, worst))
        for i in range(first, count):
            j = index[i, -1]
            if j >= 0:
                out[channel, i - first] = _distance(raw[i : i + window], raw[j : j + window], normalise)
    return out
