"""The matrix profile: each subsequence's distance to its k-th nearest neighbour.

Neighbours are chosen through products of centred subsequences, and the chosen one's distance is then summed
directly. No running sum is kept, so a spike or a gap leaves no trace once it is out of the window.
"""

from typing import NamedTuple

from .arrays import TIE, Array, Namespace

FLAT = 1e-4 * TIE
"""A subsequence whose deviation is within this share of its mean is flat."""
SAME = 1e-7
"""Distances below this share of the two subsequences' norms are rounding, and count as 0."""
_AT_ONCE = 2**19  # values in one tile


class Search(NamedTuple):
    """Neighbours lie more than a quarter of a window away. With `reach`, only earlier ones up to that far count."""

    window: int
    k: int = 1
    normalise: bool = True
    reach: int = 0

    @property
    def exclusion(self) -> int:
        """The furthest subsequence that is too near to be a neighbour."""
        return -(-self.window // 4)


def sliding(xp: Namespace, series: Array, window: int) -> Array:
    """A view with every subsequence of the last axis along a new one."""
    shape = (*series.shape[:-1], series.shape[-1] - window + 1, window)
    return xp.lib.stride_tricks.as_strided(series, shape, (*series.strides, series.strides[-1]))


def centred(xp: Namespace, parts: Array, normalise: bool) -> tuple[Array, Array]:
    """Subsequences along the last axis less their means, and those means. A flat one is all zeros.

    Normalised ones have a deviation of 1 and a mean of 0. One that touches a gap is zeros with a mean of NaN.
    """
    shapes = parts - parts[..., :1]
    shift = shapes.mean(axis=-1)
    shapes -= shift[..., None]
    mean = parts[..., 0] + shift
    deviation = xp.sqrt(xp.einsum("...i,...i->...", shapes, shapes) / parts.shape[-1])
    moving = deviation > FLAT * xp.abs(mean)
    shapes[~moving] = 0.0
    if normalise:
        shapes /= xp.where(moving, deviation, 1.0)[..., None]
    return shapes, 0.0 * mean if normalise else mean


def nearest(xp: Namespace, series: Array, search: Search, first: int) -> Array:
    """For channels x frames: the distances of the subsequences from number `first` on.

    NaN for one that touches a gap or has too few neighbours.
    """
    count = series.shape[1] - search.window + 1
    rows = min(count - first, 256)
    columns = min(count, max(_AT_ONCE // max(rows, search.window), 64))
    channels = max(_AT_ONCE // (columns * max(rows, search.window)), 1)
    out = xp.empty((len(series), count - first))
    for low in range(0, len(series), channels):
        parts = sliding(xp, xp.ascontiguousarray(series[low : low + channels]), search.window)
        index = _choose(xp, parts, search, first, rows, columns)
        for start in range(0, count - first, columns):
            some = slice(start, start + columns)
            others = parts[xp.arange(len(parts))[:, None], index[:, some]]
            found = _distance(xp, parts[:, first:][:, some], others, search)
            out[low : low + channels, some] = xp.where(index[:, some] < 0, xp.nan, found)
    return out


def _choose(xp: Namespace, parts: Array, search: Search, first: int, rows: int, columns: int) -> Array:
    """The number of each one's k-th neighbour, or -1."""
    channels, count, window = parts.shape
    best = xp.full((channels, count - first, search.k), xp.inf)
    index = xp.full(best.shape, -1)
    for left in range(0, count, columns):
        others, other_mean = centred(xp, parts[:, left : left + columns], search.normalise)
        half_norm = xp.where(xp.isnan(other_mean), xp.inf, xp.einsum("...i,...i->...", others, others) / 2)
        other_mean, right = xp.nan_to_num(other_mean), left + others.shape[1]
        for top in range(first, count, rows):
            bottom = min(top + rows, count)
            if search.reach and (left >= bottom - search.exclusion or right <= top - search.reach):
                continue
            own, mean = centred(xp, parts[:, top:bottom], search.normalise)
            key = own @ others.swapaxes(1, 2)  # becomes half the squared distance, less the row's own share
            xp.subtract(half_norm[:, None], key, out=key)
            if not search.normalise:
                key += window / 2 * (xp.nan_to_num(mean)[:, :, None] - other_mean[:, None]) ** 2
            _bar(xp, key, search, top - left)
            some = slice(top - first, bottom - first)
            best[:, some], index[:, some] = _merge(xp, best[:, some], index[:, some], key, left)
    return xp.where(best[..., -1] < xp.inf, index[..., -1], -1)


def _bar(xp: Namespace, key: Array, search: Search, offset: int) -> None:
    """Rule out the pairs that may not be neighbours. The tile's first row is `offset` after its first column."""
    _, rows, columns = key.shape
    near = offset - search.exclusion
    stretches = [(near, columns), (0, offset - search.reach + rows)]
    for start, stop in stretches if search.reach else [(near, offset + rows + search.exclusion)]:
        if (start := max(start, 0)) < (stop := min(stop, columns)):
            lag = xp.arange(offset, offset + rows)[:, None] - xp.arange(start, stop)
            barred = (lag <= search.exclusion) & (lag >= -search.exclusion)
            if search.reach:
                barred |= (lag < 0) | (lag > search.reach)
            key[:, :, start:stop] += xp.where(barred, xp.inf, 0.0)


def _merge(xp: Namespace, best: Array, index: Array, key: Array, left: int) -> tuple[Array, Array]:
    k = best.shape[2]
    few = min(k, key.shape[2])
    new = key.argmin(axis=2)[..., None] if k == 1 else xp.argpartition(key, few - 1, axis=2)[..., :few]
    keys = xp.concatenate([best, xp.take_along_axis(key, new, axis=2)], axis=2)
    order = xp.argsort(keys, axis=2)[..., :k]
    places = xp.concatenate([index, new + left], axis=2)
    return xp.take_along_axis(keys, order, axis=2), xp.take_along_axis(places, order, axis=2)


def _distance(xp: Namespace, one: Array, other: Array, search: Search) -> Array:
    (a, a_mean), (b, b_mean) = (centred(xp, parts, search.normalise) for parts in (one, other))
    squared = ((a - b) ** 2).sum(axis=-1) + search.window * (a_mean - b_mean) ** 2
    return xp.sqrt(squared * (squared > SAME**2 * (a * a + b * b).sum(axis=-1)))
