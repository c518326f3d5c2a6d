"""Statistics of the last few readings of each channel."""

from .arrays import HUGE, TIE, Array, Namespace, fill_forward, running_max

STEP_EVIDENCE = 4
"""Changes needed before the smallest one counts as the sensor's step. One jump proves nothing."""


def previous_mean_sd(xp: Namespace, rows: Array, window: int) -> tuple[Array, Array]:
    """Mean and deviation of the `window` rows before each of `rows[window:]`, ignoring NaN.

    Both are NaN where over half are missing. Two passes without running sums: a huge value leaves no
    trace once it is out of the window.
    """
    frames = len(rows) - window
    present = ~xp.isnan(rows)
    filled = xp.where(present, rows, 0.0)
    count, total, squares = xp.zeros((3, frames, rows.shape[1]))
    for lag in range(window):
        count += present[lag : lag + frames]
        total += filled[lag : lag + frames]
    count = xp.where(count >= max(2, window / 2), count, xp.nan)
    mean = total / count
    for lag in range(window):
        squares += ((filled[lag : lag + frames] - mean) * present[lag : lag + frames]) ** 2
    return mean, xp.sqrt(squares / (count - 1))


def lively(xp: Namespace, values: Array, last: Array) -> Array:
    """The channels whose readings all lie within `HUGE` and differ from the one before, or from `last`."""
    sound = (values.max(axis=0) <= HUGE) & (values.min(axis=0) >= -HUGE)
    return sound & ~(values[1:] == values[:-1]).any(axis=0) & (xp.abs(values[0] - last) > 0)


def note_step(xp: Namespace, values: Array, last: Array, smallest: Array, changes: Array) -> None:
    """Update the state of `track_step`, and no more."""
    size, moved, last[:] = _changes(xp, values, last)
    smallest[:] = xp.minimum(smallest, xp.where(moved, size, xp.inf).min(axis=0))
    changes += moved.sum(axis=0)


def _changes(xp: Namespace, values: Array, last: Array) -> tuple[Array, Array, Array]:
    """The size of each change, whether it is more than rounding, and the last readings."""
    rows = fill_forward(xp, values, last)
    size = xp.abs(rows[1:] - rows[:-1])
    return size, size > 1e-4 * TIE * xp.abs(rows[1:]), rows[-1]


def track_step(xp: Namespace, values: Array, last: Array, smallest: Array, changes: Array) -> Array:
    """Each channel's resolution as known before every frame and after the last, or 0 while unknown.

    Updates `last` (reading), `smallest` (change; starts infinite) and `changes` (count) in place.
    """
    size, moved, last[:] = _changes(xp, values, last)
    least = -running_max(xp, xp.where(moved, -size, -xp.inf), -smallest)
    count = xp.cumsum(xp.concatenate([changes[None], moved.astype(xp.int64)]), axis=0)
    smallest[:], changes[:] = least[-1], count[-1]
    return xp.where(count >= STEP_EVIDENCE, least, 0.0)
