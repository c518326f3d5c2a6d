"""The energy of each channel in bands of frequency."""

from collections.abc import Sequence

import numpy as np

from .arrays import Array, Namespace, at_once, clean

_TILE_VALUES = 1 << 16


def band_bins(length: int, rate_hz: float, low_hz: float, high_hz: float) -> slice:
    """The bins of a window's spectrum from `low_hz` up to, but without, `high_hz`. Bin 0 is never among them."""
    first, stop = (int(np.ceil(edge * length / rate_hz - 1e-6)) for edge in (low_hz, high_hz))
    return slice(max(first, 1), min(stop, (length + 1) // 2))


def taper(xp: Namespace, length: int) -> Array:
    """Half a sine wave. The squares of two that overlap by half add up to 1, so every sample counts the same."""
    return xp.sin(xp.pi * (xp.arange(length) + 0.5) / length).astype(xp.float32)


def tile_width(xp: Namespace, length: int) -> int:
    """Channels to transform at once. The FFT vectorises across them."""
    return max(at_once(xp, _TILE_VALUES) // length // 16, 1) * 16


def spectrum(xp: Namespace, tile: Array) -> Array:
    """Of each column of float32. SciPy takes a fifth of NumPy's time for it."""
    if xp is not np:
        return xp.fft.rfft(tile, axis=0)
    from scipy import fft

    return fft.rfft(tile, axis=0)


def band_energy(xp: Namespace, window: Array, bins: Sequence[slice]) -> Array:
    """Frames x channels to bands x channels: the mean square in each band, and NaN if a reading is missing."""
    length, channels = window.shape
    energy, weights, width = xp.empty((len(bins), channels)), taper(xp, length)[:, None], tile_width(xp, length)
    for start in range(0, channels, width):
        tile, scale = window[:, start : start + width], 1.0
        if tile.dtype.kind in "iu" and tile.dtype.itemsize <= 2:
            tile = tile.astype(xp.float32)
            tile -= tile.mean(axis=0)
        else:  # float32 would hold neither every offset nor every unit
            tile = clean(xp, tile.astype(xp.float64))
            tile -= tile.mean(axis=0)
            scale = xp.maximum(xp.abs(tile).max(axis=0), 1e-150)
            tile = (tile / scale).astype(xp.float32)
        tile *= weights
        found = spectrum(xp, tile)
        for band, part in enumerate(found[own] for own in bins):
            power = (part.real**2 + part.imag**2).sum(axis=0, dtype=xp.float64)
            energy[band, start : start + width] = power * (2 * scale / length) ** 2
    return energy
