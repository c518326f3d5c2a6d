"""Work along a cable. The last axis of every array runs over its points, in order."""

from .arrays import Array, Namespace

STRETCH_POINTS = 16
"""Adjacent points that are treated as alike. The last stretch also takes the points that are left over."""

_SPREAD_POINTS = 64  # of a long cable, evenly spaced: they give a quantile within a tenth, at a fixed cost
_SPREAD_SHARE = 0.4  # below the median, so that an event on half of the cable does not count as the whole of it


def median_of_three(xp: Namespace, values: Array, reach: int) -> Array:
    """The median of each point and the two that lie `reach` away. Near an end it is that of the nearest such three.

    >>> import numpy as np
    >>> median_of_three(np, np.array([0.0, 9.0, 0.0, 5.0, 5.0, 0.0]), reach=1).tolist()
    [0.0, 0.0, 5.0, 5.0, 5.0, 5.0]
    """
    if values.shape[-1] < 3 * reach:
        return values
    before = values[..., : -2 * reach]
    here = values[..., reach:-reach]
    after = values[..., 2 * reach :]
    inner = xp.maximum(xp.minimum(before, here), xp.minimum(xp.maximum(before, here), after))
    return xp.concatenate([inner[..., :reach], inner, inner[..., -reach:]], axis=-1)


def median_across(xp: Namespace, values: Array, points: int) -> Array:
    """Nearly the median of so many points around each, which is a power of 3: a median of medians of three."""
    reach = 1
    while reach < points:
        values = median_of_three(xp, values, reach)
        reach *= 3
    return values


def spread(xp: Namespace, values: Array) -> Array:
    """The magnitude that most of the points exceed. The last axis keeps a length of 1."""
    stride = max(values.shape[-1] // _SPREAD_POINTS, 1)
    ordered = xp.sort(xp.abs(values[..., ::stride]), axis=-1)
    place = int(_SPREAD_SHARE * ordered.shape[-1])
    return ordered[..., place : place + 1]


def shifted(xp: Namespace, values: Array, points: int) -> Array:
    """For each point, the value of the one so many further on, or before if negative. Beyond the ends it is 0."""
    moved = xp.zeros_like(values)
    if points > 0:
        moved[..., :-points] = values[..., points:]
    else:
        moved[..., -points:] = values[..., :points]
    return moved


def dilate(xp: Namespace, mask: Array, radius: int) -> Array:
    """Mark each point that lies within `radius` of a marked one."""
    covered = 0
    while covered < radius:
        step = min(covered + 1, radius - covered)
        mask = mask | shifted(xp, mask, step) | shifted(xp, mask, -step)
        covered += step
    return mask


def nearby_sum(xp: Namespace, values: Array, radius: int) -> Array:
    """The sum of each value and those within `radius` of it."""
    total = values
    for step in range(1, radius + 1):
        total = total + shifted(xp, values, step) + shifted(xp, values, -step)
    return total


def stretch_count(points: int) -> int:
    """How many stretches a cable of so many points has."""
    return max(points // STRETCH_POINTS, 1)


def stretch_numbers(xp: Namespace, points: int) -> Array:
    """For each point, the number of its stretch."""
    return xp.minimum(xp.arange(points) // STRETCH_POINTS, stretch_count(points) - 1)


def _by_stretch(values: Array) -> tuple[Array, Array]:
    """All stretches but the last, with their points along a new axis, and the points of the last."""
    whole = stretch_count(values.shape[-1]) - 1
    edge = whole * STRETCH_POINTS
    return values[..., :edge].reshape(*values.shape[:-1], whole, STRETCH_POINTS), values[..., edge:]


def stretch_maxima(xp: Namespace, values: Array) -> Array:
    """The highest value of each stretch. None may be NaN."""
    others, last = _by_stretch(values)
    while others.shape[-1] > 1:  # by halves, which is three times as quick as NumPy's maximum of a short axis
        others = xp.maximum(others[..., ::2], others[..., 1::2])
    return xp.concatenate([others[..., 0], last.max(axis=-1, keepdims=True)], axis=-1)


def stretch_means(xp: Namespace, values: Array) -> Array:
    """The mean of each stretch."""
    others, last = _by_stretch(values)
    return xp.concatenate([others.mean(axis=-1), last.mean(axis=-1, keepdims=True)], axis=-1)
