"""Maximum-likelihood Gumbel law for the largest of many scores."""

import math

from .arrays import TINY, Array, Namespace


def fit(xp: Namespace, values: Array, weights: Array) -> tuple[float, float]:
    """Location and scale that maximise the weighted likelihood. The weights sum to 1."""
    least = float(values.min())
    shifted = values - least
    mean = float(weights @ shifted)
    low, high = TINY, max(mean, TINY)
    for _ in range(50):  # the scale equation is monotonic, and its root lies below the mean
        scale = (low + high) / 2
        tilted = weights * xp.exp(-shifted / scale)
        if scale + float(tilted @ shifted) / float(tilted.sum()) > mean:
            high = scale
        else:
            low = scale
    return least - scale * math.log(float(tilted.sum())), scale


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
