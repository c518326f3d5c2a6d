"""Maximum-likelihood Gumbel law for the largest of many scores."""

import math

from .arrays import TINY, Array, Namespace


def fit(xp: Namespace, values: Array, weights: Array) -> tuple[float, float]:
    """Location and scale that maximise the weighted likelihood. The weights sum to 1."""
    least = float(values.min())
    shifted = values - least
    mean = float(weights @ shifted)
    low, high, squares = TINY, max(mean, TINY), shifted * shifted
    scale = high / 2
    for _ in range(50):  # Newton's method within a bracket: the scale equation rises, and its root is below the mean
        tilted = weights * xp.exp(shifted * (-1 / scale))
        total = float(tilted.sum())
        first, second = float(tilted @ shifted) / total, float(tilted @ squares) / total
        excess = scale + first - mean
        if abs(excess) <= 1e-13 * mean or high - low <= 1e-13 * high:
            break
        low, high = (low, scale) if excess > 0 else (scale, high)
        step = scale - excess / (1 + max(second - first**2, 0.0) / scale**2)
        scale = step if low < step < high else (low + high) / 2
    return least - scale * math.log(total), scale


def fit_largest_of(xp: Namespace, scores: Array, group: int) -> tuple[float, float]:
    """The law of the largest of `group` draws from `scores`.

    Each score is weighted by its chance of being that largest draw. This equals fitting to infinitely many
    simulated extremes, and needs no random numbers.
    """
    weights = xp.diff((xp.arange(len(scores) + 1) / len(scores)) ** group)
    likely = weights > 1e-12
    return fit(xp, xp.sort(scores)[likely], weights[likely] / weights[likely].sum())


def level(xp: Namespace, location: float, scale: float, groups: float, risk: Array) -> Array:
    """The score that the largest of `groups` such extremes exceeds with probability `risk`."""
    return location + scale * (math.log(groups) - xp.log(-xp.log1p(-risk)))
