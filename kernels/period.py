"""The length of a signal's cycle, from its autocorrelation."""

from .arrays import TIE, TINY, Array, Namespace

SHORTEST, LONGEST = 6, 303
FALLBACK = 100
MOST_FRAMES = 20_000
_FIRST_LAG, _LAST_LAG = 3, 400


def find(xp: Namespace, values: Array) -> Array:
    """For frames x channels: the lag of the highest local maximum, or `FALLBACK` if that is out of range."""
    values = values[:MOST_FRAMES]
    present = ~xp.isnan(values)
    mean = xp.where(present, values, 0.0).sum(axis=0) / xp.maximum(present.sum(axis=0), 1)
    centred = xp.where(present & (xp.abs(values - mean) > 1e-4 * TIE * xp.abs(mean)), values - mean, 0.0)
    size = 1 << (len(values) + _LAST_LAG).bit_length()
    products = xp.fft.irfft(xp.abs(xp.fft.rfft(centred, size, axis=0)) ** 2, size, axis=0)
    curve = products[_FIRST_LAG : _LAST_LAG + 1] / (products[0] + TINY)
    peak = (curve[1:-1] > curve[:-2] + TIE) & (curve[1:-1] > curve[2:] + TIE)
    lag = xp.where(peak, curve[1:-1], -xp.inf).argmax(axis=0) + _FIRST_LAG + 1
    return xp.where(peak.any(axis=0) & (lag >= SHORTEST) & (lag <= LONGEST), lag, FALLBACK)
