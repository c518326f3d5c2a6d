"""Twins of `kernels.peaks`. A frame is compared across many channels at once, and then its few peaks are stored."""

import numpy as np

from ..arrays import Array
from ..peaks import NEAR_ISOLATION, Graded, Rules, Scan, Tails
from . import compiled, plain

TILE = 1024  # channels, whose limits and counters then stay in the cache


@compiled
def _marked(marks: Array, places: Array) -> int:
    """List the places of the ones among these zeros and ones, and count them. 64 at a time become a word's bits."""
    words, count, u = marks.view(np.uint64), 0, np.uint64
    for first in range(0, len(words), 8):
        bits = u(0)
        for k in range(8):
            bits |= words[u(first + k)] << u(k)
        while bits:
            rest = bits & (bits - u(1))
            lowest = (np.float64(bits ^ rest).view(np.uint64) >> u(52)) - u(1023)  # its number, as a float's exponent
            places[u(count)] = u(8 * first) + u(8) * (lowest & u(7)) + (lowest >> u(3))
            bits, count = rest, count + 1
    return count


@compiled
def _tile(tails: Tails, rules: Rules, values: Array, first: int, weight: Array, strong: float, out: Graded) -> None:
    """With room for scores, it grades each frame too, and keeps only the gaps of flags."""
    level, threshold, ceiling, peaks, peak_count, seen, quiet, recent, _ = tails
    (signs, isolation, mature), (gaps, flags, levels, scores) = rules, out
    stop, depth, u = min(first + TILE, values.shape[1]), len(recent), np.uint64
    width, origin, one, other = stop - first, tails.origin[first:], weight[0, first:], weight[-1, first:]
    upper, lower = np.full(width, np.inf), np.full(width, -np.inf)  # gaps between these are neither peaks nor flagged
    for side in range(len(signs)):
        bound = upper if signs[side] > 0 else lower
        for c in range(width):
            bound[c] = signs[side] * min(level[side, first + c], threshold[side, first + c])
    ring, total, oldest = recent[:, first:stop].copy(), np.zeros(width), np.zeros(width, dtype=u)
    for k in range(depth):
        for c in range(width):
            total[c] += ring[k, c]
    gap, missing = np.empty(width), np.zeros(width, dtype=np.int64)
    marks, odd = np.zeros(-(-width // 64) * 64, dtype=np.uint8), np.empty(width, dtype=u)

    for t in range(len(values)):  # meanwhile `quiet` counts up to the first frame
        row, flag = values[t, first:], flags[t, first:]
        if depth:
            for c in range(width):
                gap[c] = row[c] - origin[c] - total[c] / depth
        else:
            for c in range(width):
                gap[c] = row[c] - origin[c]
        for c in range(width):
            marks[c] = not (gap[c] <= upper[c]) & (gap[c] >= lower[c])
        if len(scores):
            grade, score = levels[t, first:], scores[t, first:]
            for c in range(width):
                a, b = gap[c] * one[c], gap[c] * other[c]
                score[c] = b if b > a else a
        else:
            grade, score = marks, gaps[t, first:]
            for c in range(width):
                score[c] = gap[c]
        for k in range(_marked(marks, odd)):
            own = odd[k]
            at, value = own + u(first), gap[own]
            missing[own] += value != value
            for side in range((len(signs) - 1) * (not value > upper[own]), max(len(signs) * (value < lower[own]), 1)):
                size = signs[side] * value
                if size > threshold[side, at]:
                    if len(scores):
                        grade[own], gaps[t, at] = 1 + (score[own] > strong), value
                    quiet_for, quiet[side, at], flag[own] = quiet[side, at] + t, -t - 1, True
                    near = size <= ceiling[side, at] and quiet_for >= NEAR_ISOLATION * isolation[at]
                    if not near and (quiet_for < isolation[at] or peak_count[side, at] < mature):
                        seen[side, at] -= 1
                        continue
                if size > level[side, at]:
                    slot = u(peak_count[side, at]) % u(peaks.shape[2])
                    peaks[side, at, slot] = min(size, ceiling[side, at]) - level[side, at]
                    peak_count[side, at] += 1
        for c in range(width if depth else 0):
            if not flag[c] and row[c] == row[c]:
                value, slot = row[c] - origin[c], oldest[c]
                total[c] += value - ring[slot, c]
                ring[slot, c], oldest[c] = value, slot + u(1) if slot + u(1) < u(depth) else u(0)

    for side in range(len(signs)):
        for c in range(width):
            quiet[side, first + c] += len(values)
            seen[side, first + c] += len(values) - missing[c]
    for k in range(depth):
        row = recent[k, first:]
        for c in range(width):
            place = np.int64(oldest[c]) + k
            row[c] = ring[u(place - depth * (place >= depth)), c]


@compiled
def _scan(tails: Tails, rules: Rules, values: Array, weight: Array, strong: float, out: Graded) -> None:
    for first in range(0, values.shape[1], TILE):
        _tile(tails, rules, values, first, weight, strong, out)


def _room(shape: tuple[int, int], graded: tuple[int, int]) -> Graded:
    return Graded(np.empty(shape), np.zeros(shape, dtype=np.bool_), np.zeros(graded, dtype=np.uint8), np.empty(graded))


def scan(tails: Tails, rules: Rules, values: Array) -> Scan:
    _scan(tails, rules, plain(values), tails.level, 0.0, found := _room(values.shape, (0, 0)))
    return Scan(found.gap, found.flag)


def judge(tails: Tails, rules: Rules, values: Array, weight: Array, strong: float) -> Graded:
    _scan(tails, rules, plain(values), weight, strong, found := _room(values.shape, values.shape))
    return found
