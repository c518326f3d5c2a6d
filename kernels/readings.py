"""What raw readings say of their instrument, and how they look without their events. Arrays are frames x channels."""

from . import spatial
from .arrays import ROUNDING, TINY, Array, Namespace, quantile

_COPY_SHARE = 0.02  # of a point's changes: its neighbour's differ by less only where the instrument repeats a number
_COPY_GAIN = 1  # With the next, a tail counts as dead while over three quarters of its points copy.
_OWN_LOSS = 3
_LEAST_COPIES = 8
_REFLECTION_POINTS = 2  # before the first copy, which the reflection at the fibre's end spoils

_QUIET_SHARE = 0.3  # a quantile of the distances that events in half of the frames leave among the quiet ones
_QUIET_TO_DEVIATION = 2.0  # about 0.8 deviations of Gaussian noise; it is nearer 1 when a third are events
_NEARBY_POINTS = 81  # whose size stands in for that of a point which happens to be still
_SKIRT_SIZES = 2.0  # a reading this far out belongs to an event that it touches
_SKIRT_REACH = 24  # in frames and in points: it bounds the work, and passes the widest skirts of the simulated sources


def rounding(xp: Namespace, level: Array) -> Array:
    """The least change of readings near this level that is not a rounding error. It is above 0."""
    return ROUNDING * xp.abs(level) + TINY


def smallest_change(xp: Namespace, magnitudes: Array, least: Array) -> tuple[Array, Array]:
    """For each channel, the smallest of its changes that exceed `least`, or infinity, and how many those are."""
    is_change = magnitudes > least
    return xp.where(is_change, magnitudes, xp.inf).min(axis=0), is_change.sum(axis=0)


def copying_points(xp: Namespace, changes: Array) -> Array:
    """Mark the points whose changes from frame to frame are those of the next point."""
    difference = xp.abs(changes - spatial.shifted(xp, changes, 1)).mean(axis=0)
    return difference < _COPY_SHARE * xp.abs(changes).mean(axis=0)


def fibre_end(xp: Namespace, is_copy: Array) -> int:
    """How many points lie on the fibre. Beyond its end, an interrogator gives each point its neighbour's reading.

    A cable that copies nearly from its start has no such end: its points all follow something strong.
    """
    points = len(is_copy)
    evidence = xp.cumsum(xp.where(is_copy, _COPY_GAIN, -_OWN_LOSS)[::-1])
    end = points - 1 - int(evidence.argmax()) - _REFLECTION_POINTS
    has_end = int(evidence.max()) >= _LEAST_COPIES and end > spatial.STRETCH_POINTS
    return end if has_end else points


def find_events(xp: Namespace, rows: Array, least_size: Array, loud_sizes: float, is_cable: bool) -> Array:
    """Mark the readings that lie over `loud_sizes` from their channel's median, and the skirts of those.

    Events may fill up to a half of each channel's frames. None of `rows` may be NaN.
    """
    distance = xp.abs(rows - quantile(xp, rows.T, 0.5))
    size = xp.maximum(_QUIET_TO_DEVIATION * quantile(xp, distance.T, _QUIET_SHARE), least_size)
    loudness = distance / size
    if is_cable:  # a single point that glitches is part of a cable's noise
        nearby_size = spatial.median_across(xp, size, _NEARBY_POINTS)
        loudness = spatial.median_across(xp, distance / xp.maximum(size, nearby_size), 3)

    is_event = loudness > loud_sizes
    if not bool(is_event.any()):
        return is_event
    is_raised = distance > _SKIRT_SIZES * size
    for _ in range(_SKIRT_REACH):
        touched = spatial.dilate(xp, is_event.T, 1).T
        if is_cable:
            touched = spatial.dilate(xp, touched, 1)
        is_event = is_event | (touched & is_raised)
    return is_event


def replace_marked(xp: Namespace, rows: Array, is_marked: Array) -> Array:
    """The readings, with each marked one replaced by one of its channel's others. These take turns, in their order.

    >>> import numpy as np
    >>> rows = np.array([[1.0], [99.0], [99.0], [2.0]])
    >>> replace_marked(np, rows, rows > 50).ravel().tolist()
    [1.0, 2.0, 1.0, 2.0]
    """
    frame = xp.arange(len(rows))[:, None]
    unmarked_first = xp.argsort(frame + len(rows) * is_marked, axis=0)
    turn = frame % xp.maximum((~is_marked).sum(axis=0), 1)
    stand_in = xp.take_along_axis(rows, xp.take_along_axis(unmarked_first, turn, axis=0), axis=0)
    return xp.where(is_marked, stand_in, rows)
