"""What is left of a channel after a running regression on the channels that it moves with."""

from . import spatial
from .arrays import TINY, Array, Namespace

FLANK_MOMENTS = 5
"""The rows of `flank_moments`."""

_FLANK_POINTS = 5  # from a place to the middle of each flank: clear of a leak 8 points wide, and still in its weather
_FLANK_RIDGE = 1e-4  # of the flanks' variance, which keeps two equal flanks from making the equations singular
_OUTLYING_SIZES = 5.0  # a frame further out counts as if it lay here, so that a fault teaches little


def centres_and_flanks(xp: Namespace, deviations: Array) -> Array:
    """For each point of a cable: the median of three points there, and that of nine on its left and on its right."""
    centre = spatial.median_of_three(xp, deviations, reach=1)
    flank = spatial.median_of_three(xp, centre, reach=3)
    left = spatial.shifted(xp, flank, -_FLANK_POINTS)
    right = spatial.shifted(xp, flank, _FLANK_POINTS)
    return xp.stack([centre, left, right])


def flank_moments(xp: Namespace, places: Array) -> Array:
    """The products of `centres_and_flanks` whose means `beyond_flanks` needs."""
    centre, left, right = places
    return xp.stack([left * left, left * right, right * right, left * centre, right * centre])


def beyond_flanks(places: Array, moments: Array, ridge: Array) -> Array:
    """What its two flanks do not explain of each centre. A higher `ridge`, which is a variance, trusts them less."""
    centre, left, right = places
    left_left, left_right, right_right, left_centre, right_centre = moments
    ridge = ridge + _FLANK_RIDGE * (left_left + right_right) + TINY
    left_left = left_left + ridge
    right_right = right_right + ridge
    determinant = left_left * right_right - left_right**2
    left_slope = (left_centre * right_right - right_centre * left_right) / determinant
    right_slope = (right_centre * left_left - left_centre * left_right) / determinant
    return centre - left_slope * left - right_slope * right


def robust_products(xp: Namespace, rows: Array, sizes: Array) -> Array:
    """The mean product of each pair of sensors over frames x sensors, in which outlying frames count for less."""
    furthest = (xp.abs(rows) / sizes).max(axis=1, keepdims=True)
    tamed = rows / xp.maximum(furthest / _OUTLYING_SIZES, 1.0)
    return tamed.T @ tamed / len(rows)


def residual_weights(xp: Namespace, products: Array, sizes: Array, ridge_share: float, ridge: Array) -> Array:
    """The matrix that turns a row of sensors' deviations into what the others do not explain of each: `row @ it`.

    Each variance is raised by `ridge_share` of itself, and by `ridge` times the square of that sensor's size.
    """
    scaled = products / xp.outer(sizes, sizes)
    scaled = scaled + xp.eye(len(sizes)) * (ridge_share * scaled.diagonal() + ridge)
    precision = xp.linalg.inv(scaled)
    return precision / precision.diagonal() * sizes / sizes[:, None]
