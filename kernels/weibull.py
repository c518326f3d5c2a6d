"""The highest peaks of a score, and the threshold that follows from them under a Weibull-type tail.

Under such a tail, the level that one value in N exceeds grows as (ln N) to the power of an *index*. The index is about
0.5 for Gaussian noise and 1 for exponential noise, and a higher one stands in for anything heavier. It is estimated
from the logarithms of the highest peaks, after Girard, "A Hill type estimator of the Weibull tail-coefficient" (2004).

`peaks` has each score's highest peaks along its last axis, highest first, and then `NO_PEAK`. All other arrays lack
that axis, or broadcast.
"""

from typing import NamedTuple

import numpy as np

from .arrays import TIE, Array, Namespace

NO_PEAK = -1.0
"""It is lower than any peak."""

FEWEST_PEAKS = 3
"""With fewer there is no tail."""

_INDEX_PEAKS = 12  # which give the index within a third, and still lie in the tail after some minutes of frames
_SPARED_PEAKS = 16  # of those kept, which are never taken for faults, so that enough are left for the index


class Tail(NamedTuple):
    """What the normal peaks of each score say."""

    anchor: Array
    """The peak of the given rank. It is NaN where there are too few."""
    rank: Array
    log_excess: Array
    """The summed logarithms of the highest peaks over a lower one, scaled so that they grow with the index."""
    evidence: Array
    """What `log_excess` would be on average for an index of 1. Their ratio estimates the index."""


def with_peak(xp: Namespace, peaks: Array, stamps: Array, peak: Array, stamp: int) -> tuple[Array, Array]:
    """Rows of peaks and their stamps, after each has taken one more in its place and dropped its lowest.

    >>> peaks, stamps = with_peak(np, np.array([[5.0, 3.0, 1.0]]), np.array([[1, 2, 3]]), np.array([4.0]), stamp=9)
    >>> peaks.tolist(), stamps.tolist()
    ([[5.0, 4.0, 3.0]], [[1, 9, 2]])
    """
    place = (peaks >= peak[:, None]).sum(axis=1, keepdims=True)
    column = xp.arange(peaks.shape[1])
    source = column - (column > place)
    is_new = column == place
    new_peaks = xp.where(is_new, peak[:, None], xp.take_along_axis(peaks, source, axis=1))
    new_stamps = xp.where(is_new, stamp, xp.take_along_axis(stamps, source, axis=1))
    return new_peaks, new_stamps


def without(xp: Namespace, peaks: Array, stamps: Array, is_dropped: Array) -> tuple[Array, Array]:
    """Rows of peaks and their stamps, with the others moved up into the places of the marked ones."""
    kept = peaks.shape[1]
    order = xp.argsort(xp.arange(kept) + kept * is_dropped, axis=1)
    remaining = xp.where(is_dropped, NO_PEAK, peaks)
    return xp.take_along_axis(remaining, order, axis=1), xp.take_along_axis(stamps, order, axis=1)


def count_faults(xp: Namespace, peaks: Array, may_be_faults: Array, gap: Array, floor: Array) -> Array:
    """How many of the highest peaks stand apart from the rest by a ratio of over `gap`.

    `may_be_faults` marks each peak that may be the lowest of them. No peak counts as lower than `floor`.

    >>> peaks = np.array([[90.0, 40.0, 4.0, 3.0, 2.0] + [1.0] * 27])
    >>> count_faults(np, peaks, peaks > 0, gap=np.array([3.0]), floor=np.array([0.1])).tolist()
    [2]
    """
    looked_at = peaks.shape[-1] - _SPARED_PEAKS
    most = (peaks >= 0).sum(axis=-1) - FEWEST_PEAKS
    above = xp.arange(1, looked_at + 1)
    next_lower = xp.maximum(peaks[..., 1 : looked_at + 1], floor[..., None])
    is_gap = peaks[..., :looked_at] > (1 + TIE) * gap[..., None] * next_lower
    return (above * (is_gap & may_be_faults[..., :looked_at] & (above <= most[..., None]))).max(axis=-1)


def fit(xp: Namespace, peaks: Array, faults: Array, rank: Array, floor: Array, samples: Array) -> Tail:
    """The tail of the peaks below the first `faults`, which are the highest of so many independent `samples`.

    `rank` counts from 1 and may have a fraction. It is lowered to the middle of the peaks if they are few.
    """
    normal = (peaks >= 0).sum(axis=-1) - faults
    has_tail = normal >= FEWEST_PEAKS
    normal = xp.maximum(normal, FEWEST_PEAKS)

    def ranked(places: Array) -> Array:
        columns = xp.minimum(faults[..., None] + places, peaks.shape[-1] - 1)
        return xp.maximum(xp.take_along_axis(peaks, columns, axis=-1), floor[..., None])

    rank = xp.minimum(rank, normal / 2)
    place = (rank - 1).astype(xp.int64)
    around = ranked(place[..., None] + xp.arange(2))
    anchor = around[..., 0] + (rank - 1 - place) * (around[..., 1] - around[..., 0])

    # The very highest is left out, since it is the likeliest to be an event.
    used = xp.minimum((normal + 1) // 2, _INDEX_PEAKS)
    places = xp.arange(1, _INDEX_PEAKS)
    log_ratios = xp.log(ranked(places) / ranked(used[..., None]))
    log_excess = (log_ratios * (places < used[..., None])).sum(axis=-1)
    log_rarity = xp.log(xp.maximum(samples / (used / 2), 1.0))
    harmonic_number = xp.log(used) + np.euler_gamma + 0.5 / used
    return Tail(
        anchor=xp.where(has_tail, anchor, xp.nan),
        rank=rank,
        log_excess=log_excess * log_rarity * has_tail,
        evidence=(used - harmonic_number) * has_tail,
    )


def growth(xp: Namespace, index: Array, anchor_samples: Array, wanted_samples: Array) -> Array:
    """The ratio of the level that one in `wanted_samples` exceeds to the one that one in `anchor_samples` does.

    It is 1 at the least, so that a generous budget lowers no threshold into the bulk.

    >>> round(float(growth(np, index=0.5, anchor_samples=np.e**4, wanted_samples=np.e**16)), 9)
    2.0
    """
    return xp.maximum(xp.log(wanted_samples) / xp.log(anchor_samples), 1.0) ** index
