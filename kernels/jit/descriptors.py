"""`kernels.descriptors`, a window at a time."""

import numpy as np

from .. import descriptors, profile
from ..arrays import Array
from . import compiled, reordered

FLAT, SAFE_SPAN = profile.FLAT, descriptors.SAFE_SPAN


def distances(series: Array, window: int, subwindow: int, targets: int) -> Array:
    """As its namesake."""
    return _distances(np.ascontiguousarray(series), window, subwindow, targets)


@reordered
def _spread(part: Array) -> tuple[float, float, float]:
    """The least reading, the span and the deviation."""
    low, high, count, total, squares = np.inf, -np.inf, 0, 0.0, 0.0
    for t in range(len(part)):
        low, high = part[t] if part[t] < low else low, part[t] if part[t] > high else high
    for t in range(len(part)):
        x = part[t] - low if part[t] >= low else 0.0
        count, total, squares = count + (part[t] >= low), total + x, squares + x * x
    return low, high - low, np.sqrt(max(squares / count - (total / count) ** 2, 0.0))


@reordered
def _exponentials(x: Array, out: Array) -> None:
    """Of values within 700 of 0, to 1e-12. Unlike the library's, this loop vectorises."""
    for t in range(len(x)):
        small, value = x[t] / 1024, 1.0
        for order in range(16, 0, -1):
            value = 1.0 + value * (small * (1.0 / order))
        for _ in range(10):
            value *= value
        out[t] = value


@reordered
def _sum_and_step(kernel: Array, factor: Array) -> float:
    total = 0.0
    for t in range(len(kernel)):
        total += kernel[t]
        kernel[t] *= factor[t]
    return total


@compiled
def _distances(series: Array, window: int, subwindow: int, targets: int) -> Array:
    pieces, count = window // subwindow, series.shape[1] - window + 1
    out, density = np.empty((len(series), count, pieces - 1)), np.empty((targets, pieces))
    blank = np.zeros((4, pieces * subwindow))
    u, power, kernel, factor = blank[0], blank[1], blank[2], blank[3]
    held = np.empty(pieces)
    for channel in range(len(series)):
        for i in range(count):
            low, span, deviation = _spread(series[channel, i : i + window])
            used = series[channel, i + window % subwindow : i + window]
            if deviation > FLAT * abs(low):
                inverse = 1 / ((4 / (3 * subwindow)) ** 0.2 * deviation)
            else:
                inverse = span = 0.0
            span *= inverse
            for t in range(len(u)):
                u[t] = (used[t] - low) * inverse - span / 2
            for piece in range(pieces):
                present = 0
                for value in used[piece * subwindow : (piece + 1) * subwindow]:
                    present += not np.isnan(value)
                held[piece] = np.sqrt(2 * np.pi) * present if 2 * present >= subwindow else np.nan
            safe = span <= SAFE_SPAN
            if safe:
                for t in range(len(u)):
                    power[t] = 0.0 if np.isnan(u[t]) else u[t] * (span / targets)
                _exponentials(power, factor)
            for j in range(targets):
                place = span * ((j + 0.5) / targets - 0.5)
                if not (safe and j):
                    for t in range(len(u)):
                        exponent = u[t] * (place - u[t] / 2) if safe else -0.5 * (u[t] - place) ** 2
                        power[t] = exponent if exponent > -650 else -650.0  # as good as 0, for a gap too
                    _exponentials(power, kernel)
                    for t in range(len(u)):
                        kernel[t] *= not np.isnan(u[t])
                weight = np.exp(-0.5 * place**2) if safe else 1.0
                for piece in range(pieces):
                    some = slice(piece * subwindow, (piece + 1) * subwindow)
                    density[j, piece] = _sum_and_step(kernel[some], factor[some]) * weight / held[piece]
            for piece in range(1, pieces):
                total = 0.0
                for j in range(targets):
                    total += abs(density[j, piece] - density[j, piece - 1])
                out[channel, i, pieces - 1 - piece] = total
    return out
