"""Averages that a stray reading cannot move far."""

from .arrays import Array, Namespace


def trimmed_mean(rows: Array) -> Array:
    """The mean down each column, without its highest and its lowest value.

    >>> import numpy as np
    >>> trimmed_mean(np.array([[1.0], [2.0], [4.0], [900.0]])).tolist()
    [3.0]
    """
    # Counting from the first row makes the mean of equal readings exact.
    offsets = rows - rows[0]
    inner_sum = offsets.sum(axis=0) - offsets.max(axis=0) - offsets.min(axis=0)
    return rows[0] + inner_sum / (len(rows) - 2)


def capped_sum(xp: Namespace, rows: Array, cap: Array) -> Array:
    """The sum of the magnitudes down each column, with none counted as more than that column's `cap`."""
    return xp.minimum(xp.abs(rows), cap).sum(axis=0)


def followed(xp: Namespace, mean: Array, value: Array, count: Array, memory: float | Array) -> Array:
    """A running mean after its value number `count`. It is a plain mean of up to `memory` values, and then forgets.

    >>> import numpy as np
    >>> followed(np, np.array([1.0, 1.0]), np.array([9.0, 9.0]), count=np.array([2, 50]), memory=8).tolist()
    [5.0, 2.0]
    """
    return mean + (value - mean) / xp.minimum(xp.maximum(count, 1), memory)


def sustained(xp: Namespace, rows: Array) -> Array:
    """For each column, how far from 0 three quarters of its values lie on one side. It is 0 if they do not agree.

    >>> import numpy as np
    >>> sustained(np, np.array([[5.0, 5.0], [6.0, -6.0], [-1.0, -1.0], [7.0, 7.0]])).tolist()
    [5.0, 0.0]
    """
    ordered = xp.sort(rows, axis=0)
    quarter = len(rows) // 4
    return xp.maximum(ordered[quarter], 0.0) + xp.minimum(ordered[-1 - quarter], 0.0)


def median_of_known(xp: Namespace, values: Array) -> Array:
    """The median of each row's values that are not NaN, as a column. It is NaN for a row that has none.

    >>> import numpy as np
    >>> median_of_known(np, np.array([[4.0, np.nan, 1.0]])).tolist()
    [[2.5]]
    """
    ordered = xp.sort(values, axis=-1)  # NaN sorts last
    known = (~xp.isnan(values)).sum(axis=-1, keepdims=True)
    below = xp.take_along_axis(ordered, xp.maximum(known - 1, 0) // 2, axis=-1)
    above = xp.take_along_axis(ordered, known // 2, axis=-1)
    return (below + above) / 2


def nearer_zero(xp: Namespace, one: Array, other: Array) -> Array:
    """Whichever of two values has the smaller magnitude."""
    return xp.where(xp.abs(other) < xp.abs(one), other, one)


def wandering_share(xp: Namespace, mean_change: Array, mean_distance: Array) -> Array:
    """The share of a series' variance that lasts from one value to the next: 0 for white noise, 1 for a slow curve.

    It follows from the mean change between values and their mean distance from the level.
    """
    # Two independent values differ by the square root of 2 times what each differs from their mean.
    return xp.maximum(1 - (mean_change / mean_distance) ** 2 / 2, 0.0)
