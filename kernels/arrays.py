"""Array types, numeric policy, and the scans that several kernels share."""

from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
"""An array of the backend's namespace: on the host or on the GPU."""

Namespace: TypeAlias = Any

TIE = 1e-9
"""Relative difference below which two values count as equal, so that rounding never decides a flag."""

HUGE = 1e30
"""Readings are clipped here, which keeps their fourth powers finite."""

TINY = 1e-100
"""Stands in for a zero denominator."""

_WIDE = 128  # columns from which a loop over the rows beats NumPy's own scan


def at_once(xp: Namespace, count: int) -> int:
    """The size of a tile of work: `count` keeps a CPU's cache warm, and a GPU needs more to fill its cores."""
    return count if xp is np else 64 * count


def indices(xp: Namespace, numbers: NDArray[np.intp]) -> Array:
    """Rising numbers as an array of `xp`. A run without holes is made there, which saves an upload."""
    if xp is not np and len(numbers) and numbers[-1] - numbers[0] == len(numbers) - 1:
        return xp.arange(int(numbers[0]), int(numbers[-1]) + 1)
    return xp.asarray(numbers)


def clean(xp: Namespace, values: Array) -> Array:
    """Make infinities missing and clip absurd magnitudes."""
    if not values.size or bool((values.max() <= HUGE) & (values.min() >= -HUGE)):
        return values
    if not bool((xp.abs(values) > HUGE).any()):
        return values
    return xp.where(xp.isfinite(values), xp.clip(values, -HUGE, HUGE), xp.nan)


def quantile(xp: Namespace, values: Array, share: float) -> Array:
    """Along the last axis, interpolated, for values without NaN. It costs a tenth of the library's on short rows."""
    ordered, (below, part) = xp.sort(values, axis=-1), divmod(share * (values.shape[-1] - 1), 1)
    low = ordered[..., int(below)]
    return low + (ordered[..., int(below) + 1] - low) * part if part else low


def sorted_columns(xp: Namespace, values: Array) -> Array:
    """Each column as a sorted row, with NaN last."""
    rows = values.T.copy()
    rows.sort(axis=1)
    return rows


def running_max(xp: Namespace, values: Array, start: Array) -> Array:
    """Maximum so far down each column, beginning with the row `start`. Returns one row more than given."""
    out = xp.concatenate([start[None], values])
    if xp is not np:
        shift = 1  # CuPy accumulates only sums and products
        while shift < len(out):
            out[shift:] = xp.maximum(out[shift:], out[:-shift])
            shift *= 2
    elif start.size < _WIDE:
        np.maximum.accumulate(out, axis=0, out=out)
    else:
        for above, row in pairwise(out):
            np.maximum(above, row, out=row)
    return out


def running_sum(xp: Namespace, values: Array) -> Array:
    """The sums so far down each column, in place of the values."""
    if xp is np and values.shape[1] >= 2 * _WIDE:
        for above, row in pairwise(values):
            row += above
        return values
    return xp.cumsum(values, axis=0)


def run_lengths(xp: Namespace, holds: Array, start: Array) -> Array:
    """For how many frames in a row `holds` has been true, going on from runs of length `start`."""
    frame = xp.arange(1, len(holds) + 1)[:, None]
    return frame - running_max(xp, xp.where(holds, -start, frame), -start)[1:]


def fill_forward(xp: Namespace, values: Array, last: Array) -> Array:
    """The row `last`, then `values` with each NaN replaced by the reading before it."""
    rows = xp.concatenate([last[None], values])
    missing = xp.isnan(values)
    if not bool(missing.any()):
        return rows
    frame = xp.arange(1, len(rows))[:, None]
    source = running_max(xp, xp.where(missing, 0, frame), xp.zeros(len(last), dtype=xp.int64))
    return xp.take_along_axis(rows, source, axis=0)
