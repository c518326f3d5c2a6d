"""Twin of `kernels.bands.band_energy`. The passes before and after the library's FFT are fused."""

from collections.abc import Sequence

import numpy as np

from .. import bands
from ..arrays import HUGE, Array
from . import compiled, plain


@compiled
def _load_exact(window: Array, first: int, taper: Array, tile: Array, scale: Array) -> None:
    """Readings that float32 holds exactly."""
    width = tile.shape[1]
    total, mean = np.zeros(width, np.int64), np.empty(width, np.float32)
    for t in range(len(window)):
        row = window[t, first:]
        for c in range(width):
            total[c] += row[c]
    for c in range(width):
        mean[c], scale[c] = total[c] / len(window), 1.0
    for t in range(len(window)):
        row, out, weight = window[t, first:], tile[t], taper[t]
        for c in range(width):
            out[c] = (np.float32(row[c]) - mean[c]) * weight


@compiled
def _bounded(value: float) -> float:
    return (HUGE if value > HUGE else -HUGE if value < -HUGE else value) + 0.0 * value  # infinities become NaN


@compiled
def _load_scaled(window: Array, first: int, taper: Array, tile: Array, scale: Array) -> None:
    """Any others, whose offset and unit are taken out first."""
    width = tile.shape[1]
    mean, inverse, low, high = np.zeros(width), np.empty(width), np.full(width, np.inf), np.full(width, -np.inf)
    for t in range(len(window)):
        row = window[t, first:]
        for c in range(width):
            value = _bounded(np.float64(row[c]))
            mean[c] += value
            low[c], high[c] = min(low[c], value) + 0.0, max(high[c], value) + 0.0  # as in `features`
    for c in range(width):
        mean[c] /= len(window)
        scale[c] = max(high[c] - mean[c], mean[c] - low[c], 1e-150)
        inverse[c] = 1 / scale[c]
    for t in range(len(window)):
        row, out, weight = window[t, first:], tile[t], taper[t]
        for c in range(width):
            out[c] = np.float32((_bounded(np.float64(row[c])) - mean[c]) * inverse[c]) * weight


@compiled
def _power(spectrum: Array, edges: Array, scale: Array, length: int, first: int, energy: Array) -> None:
    """`spectrum` has each bin's real and imaginary part side by side."""
    sums = np.empty(spectrum.shape[1])
    for band in range(len(edges)):
        sums.fill(0.0)
        for k in range(edges[band, 0], edges[band, 1]):
            row = spectrum[k]
            for c in range(len(sums)):
                sums[c] += row[c] * row[c]
        for c in range(len(sums) // 2):
            energy[band, first + c] = (sums[2 * c] + sums[2 * c + 1]) * (2 * scale[c] / length) ** 2


def band_energy(window: Array, bins: Sequence[slice]) -> Array:
    length, channels = window.shape
    window = plain(window if window.dtype in (np.int16, np.float32) else window.astype(np.float64, copy=False))
    load, taper = _load_exact if window.dtype == np.int16 else _load_scaled, bands.taper(np, length)
    edges = np.array([own.indices(length // 2 + 1)[:2] for own in bins], dtype=np.int64).reshape(-1, 2)
    energy, width = np.empty((len(bins), channels)), bands.tile_width(np, length)
    scratch, scale = np.empty(length * width, dtype=np.float32), np.empty(width)
    for first in range(0, channels, width):
        tile = scratch[: length * min(width, channels - first)].reshape(length, -1)
        load(window, first, taper, tile, scale)
        _power(bands.spectrum(np, tile).view(np.float32), edges, scale, length, first, energy)
    return energy
