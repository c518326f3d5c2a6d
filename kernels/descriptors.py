"""Density descriptors of a window's sub-windows, and the distances between adjacent ones."""

import math

from .arrays import TIE, Array, Namespace, at_once
from .profile import FLAT, sliding

SAFE_SPAN = 40.0
"""Up to this many bandwidths between the extremes, a value's kernel at one target gives that at the next."""
_AT_ONCE = 2**14  # values in one tile, which then stays in the cache


def distances(xp: Namespace, series: Array, window: int, subwindow: int, targets: int) -> Array:
    """For channels x frames: channels x windows x distances, newest pair first, in units of 1 / bandwidth.

    They are NaN where a sub-window has under half of its readings, and 0 in a flat window.
    """
    parts = sliding(xp, xp.ascontiguousarray(series), window)
    channels, count = parts.shape[:2]
    out = xp.empty((channels, count, window // subwindow - 1))
    tile = max(at_once(xp, _AT_ONCE) // window, 1)
    rows, wide = min(tile, count), max(tile // count, 1)
    for low in range(0, channels, wide):
        for top in range(0, count, rows):
            some = slice(low, low + wide), slice(top, top + rows)
            out[some] = _distances(xp, parts[some], subwindow, targets)
    return out


def _distances(xp: Namespace, parts: Array, subwindow: int, targets: int) -> Array:
    window, absent = parts.shape[-1], xp.isnan(parts)
    low = xp.where(absent, xp.inf, parts).min(axis=-1, keepdims=True)
    low = xp.where(xp.isinf(low), 0.0, low)
    x = xp.where(absent, 0.0, parts - low)
    count = xp.maximum(window - absent.sum(axis=-1, keepdims=True), 1)
    mean, span = x.sum(axis=-1, keepdims=True) / count, x.max(axis=-1, keepdims=True)
    deviation = xp.sqrt(xp.maximum(xp.einsum("...i,...i->...", x, x)[..., None] / count - mean**2, 0.0))
    moving = deviation > FLAT * xp.abs(low)
    width = (4 / (3 * subwindow)) ** 0.2 * xp.where(moving, deviation, xp.inf)

    used, shape = slice(window % subwindow, None), (*parts.shape[:2], -1, subwindow)
    span = (span / width)[..., None]
    u, present = (x[..., used] / width).reshape(shape) - span / 2, ~absent[..., used].reshape(shape)
    places = [span * ((j + 0.5) / targets - 0.5) for j in range(targets)]
    if float(span.max()) <= SAFE_SPAN:
        kernel, factor, sums = present * xp.exp(u * (places[0] - u / 2)), xp.exp(u * (span / targets)), []
        for place in places:
            sums.append(kernel.sum(axis=-1) * xp.exp(-0.5 * place[..., 0] ** 2))
            kernel *= factor
    else:
        sums = [(present * xp.exp(-0.5 * (u - place) ** 2)).sum(axis=-1) for place in places]
    held = present.sum(axis=-1)
    density = xp.stack(sums) / (math.sqrt(2 * math.pi) * xp.where(2 * held >= subwindow, held, xp.nan))
    return xp.abs(density[..., 1:] - density[..., :-1]).sum(axis=0)[..., ::-1]


def rule(xp: Namespace, found: Array) -> tuple[Array, Array]:
    """The newest distance over the expanded maximum of the others, and the paper's indicator s."""
    newest, older = found[..., 0], found[..., 1:]
    bound = older.max(axis=-1) + xp.abs(older[..., 1:] - older[..., :-1]).min(axis=-1) + TIE
    return xp.where(newest < TIE, 0.0 * bound, newest / bound), (newest > bound) & (
        older[..., 0] <= older.mean(axis=-1) + TIE
    )
