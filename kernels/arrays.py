"""Array types, numeric policy, and the scans that several kernels share."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""An array of the backend's namespace: on the host or on the GPU."""

Namespace: TypeAlias = Any

TIE = 1e-9
"""Relative difference below which two values count as equal, so that rounding never decides a flag."""

HUGE = 1e30
"""Readings are clipped here, which keeps their fourth powers finite."""

TINY = 1e-100
"""Stands in for a zero denominator."""


def clean(xp: Namespace, values: Array) -> Array:
    """Make infinities missing and clip absurd magnitudes."""
    if bool((xp.abs(values) <= HUGE).all()):
        return values
    return xp.where(xp.isfinite(values), xp.clip(values, -HUGE, HUGE), xp.nan)


def running_max(xp: Namespace, values: Array, start: Array) -> Array:
    """Maximum so far down each column, beginning with the row `start`. Returns one row more than given."""
    out = xp.concatenate([start[None], values])
    if xp is np:
        return np.maximum.accumulate(out, axis=0)
    shift = 1  # CuPy accumulates only sums and products
    while shift < len(out):
        out[shift:] = xp.maximum(out[shift:], out[:-shift])
        shift *= 2
    return out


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
