"""Twin of `kernels.peaks.scan`, one value at a time as the paper writes it."""

import math

import numpy as np

from ..arrays import Array
from ..peaks import NEAR_ISOLATION, Rules, Scan, Tails
from . import compiled


@compiled
def _scan(tails: Tails, rules: Rules, values: Array, gaps: Array, flags: Array) -> None:
    level, threshold, ceiling, peaks, peak_count, seen, quiet, recent, origin = tails
    signs, isolation, mature = rules
    depth, channels = recent.shape
    total = np.zeros(channels)
    oldest = np.zeros(channels, dtype=np.int64)
    for k in range(depth):
        for c in range(channels):
            total[c] += recent[k, c]

    for t in range(len(values)):
        for c in range(channels):
            gaps[t, c] = values[t, c] - origin[c] - total[c] / max(depth, 1)
        for side in range(len(signs)):
            for c in range(channels):
                value = signs[side] * gaps[t, c]
                quiet_for = quiet[side, c]
                quiet[side, c] += 1
                if math.isnan(value):
                    continue
                if value > threshold[side, c]:
                    flags[t, c] = True
                    quiet[side, c] = 0
                    near = value <= ceiling[side, c] and quiet_for >= NEAR_ISOLATION * isolation[c]
                    if not near and (quiet_for < isolation[c] or peak_count[side, c] < mature):
                        continue
                seen[side, c] += 1
                if value > level[side, c]:
                    slot = peak_count[side, c] % peaks.shape[2]
                    peaks[side, c, slot] = min(value, ceiling[side, c]) - level[side, c]
                    peak_count[side, c] += 1
        for c in range(channels if depth else 0):
            if not flags[t, c] and not math.isnan(values[t, c]):
                value = values[t, c] - origin[c]
                total[c] += value - recent[oldest[c], c]
                recent[oldest[c], c] = value
                oldest[c] = oldest[c] + 1 if oldest[c] + 1 < depth else 0

    turned = np.empty(depth)
    for c in range(channels):
        for k in range(depth):
            turned[k] = recent[(oldest[c] + k) % depth, c]
        for k in range(depth):
            recent[k, c] = turned[k]


def scan(tails: Tails, rules: Rules, values: Array) -> Scan:
    result = Scan(np.empty(values.shape), np.zeros(values.shape, dtype=np.bool_))
    _scan(tails, rules, np.ascontiguousarray(values), *result)
    return result
