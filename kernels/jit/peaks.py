"""Twins of `kernels.peaks`. A frame is compared across all channels at once, and then its few peaks are stored."""

import numpy as np

from ..arrays import Array
from ..peaks import NEAR_ISOLATION, Graded, Rules, Scan, Tails
from . import compiled, plain


@compiled
def _bounds(tails: Tails, signs: Array) -> tuple[Array, Array]:
    """Gaps between these are neither peaks nor flagged."""
    channels = len(tails.origin)
    upper, lower = np.full(channels, np.inf), np.full(channels, -np.inf)
    for side in range(len(signs)):
        bound = upper if signs[side] > 0 else lower
        for c in range(channels):
            bound[c] = signs[side] * min(tails.level[side, c], tails.threshold[side, c])
    return upper, lower


@compiled
def _scan(
    tails: Tails, rules: Rules, values: Array, weight: Array, strong: float,
    gaps: Array, flags: Array, levels: Array, scores: Array,
) -> None:  # fmt: skip
    """With room for `scores`, it grades each frame while that is in the cache, and keeps only the gaps of flags."""
    level, threshold, ceiling, peaks, peak_count, seen, quiet, recent, origin = tails
    signs, isolation, mature = rules
    depth, channels = recent.shape
    upper, lower = _bounds(tails, signs)
    total, oldest = np.zeros(channels), np.zeros(channels, dtype=np.uint64)
    for k in range(depth):
        for c in range(channels):
            total[c] += recent[k, c]
    present, odd = np.zeros(channels, dtype=np.int64), np.empty(channels + 1, dtype=np.uint32)
    marks, scratch, one, other = np.empty(channels, dtype=np.uint8), np.empty(channels), weight[0], weight[-1]

    for t in range(len(values)):  # meanwhile `quiet` counts up to the first frame
        row, gap = values[t], scratch if len(scores) else gaps[t]
        if depth:
            for c in range(channels):
                gap[c] = row[c] - origin[c] - total[c] / depth
        else:
            for c in range(channels):
                gap[c] = row[c] - origin[c]
        for c in range(channels):
            present[c] += gap[c] == gap[c]
            marks[c] = (gap[c] > upper[c]) | (gap[c] < lower[c])
        if len(scores):
            grade, score = levels[t], scores[t]
            for c in range(channels):
                a, b = gap[c] * one[c], gap[c] * other[c]
                score[c] = b if b > a else a
            for c in range(channels):
                grade[c] = score[c] > strong
        count = np.uint64(0)
        for c in range(channels):  # a list of them, made without a branch
            odd[count] = c
            count += np.uint64(marks[c])
        for k in range(count):
            at = odd[k]
            first, last = 0 if gap[at] > upper[at] else len(signs) - 1, len(signs) * (gap[at] < lower[at])
            for side in range(first, max(last, first + 1)):
                value = signs[side] * gap[at]
                if value > threshold[side, at]:
                    if len(scores) and not flags[t, at]:
                        levels[t, at], gaps[t, at] = levels[t, at] + 1, gap[at]
                    quiet_for, quiet[side, at], flags[t, at] = quiet[side, at] + t, -t - 1, True
                    near = value <= ceiling[side, at] and quiet_for >= NEAR_ISOLATION * isolation[at]
                    if not near and (quiet_for < isolation[at] or peak_count[side, at] < mature):
                        seen[side, at] -= 1
                        continue
                if value > level[side, at]:
                    slot = np.uint64(peak_count[side, at]) % np.uint64(peaks.shape[2])
                    peaks[side, at, slot] = min(value, ceiling[side, at]) - level[side, at]
                    peak_count[side, at] += 1
        for c in range(channels if depth else 0):
            if not flags[t, c] and row[c] == row[c]:
                value, slot = row[c] - origin[c], oldest[c]
                total[c] += value - recent[slot, c]
                recent[slot, c] = value
                oldest[c] = slot + np.uint64(1) if slot + np.uint64(1) < np.uint64(depth) else np.uint64(0)

    for side in range(len(signs)):
        for c in range(channels):
            quiet[side, c] += len(values)
            seen[side, c] += present[c]
    turned = recent.copy()
    for k in range(depth):
        for c in range(channels):
            place = np.int64(oldest[c]) + k
            recent[k, c] = turned[np.uint64(place - depth * (place >= depth)), c]


def scan(tails: Tails, rules: Rules, values: Array) -> Scan:
    result = Scan(np.empty(values.shape), np.zeros(values.shape, dtype=np.bool_))
    _scan(tails, rules, plain(values), tails.level, 0.0, *result, np.empty((0, 0), dtype=np.uint8), np.empty((0, 0)))
    return result


def judge(tails: Tails, rules: Rules, values: Array, weight: Array, strong: float) -> Graded:
    shape = values.shape
    result = Graded(np.empty(shape), np.zeros(shape, dtype=np.bool_), np.empty(shape, dtype=np.uint8), np.empty(shape))
    _scan(tails, rules, plain(values), weight, strong, *result)
    return result
