"""Maximum-likelihood generalised Pareto tails, by Grimshaw's reduction to one variable.

With x = gamma / sigma, the best gamma is mean ln(1 + x Y), and the likelihood is stationary where
u(x) v(x) = 1. The search runs over s = ln(1 + x max Y), which covers every admissible x, is free of the
unit, and is 0 for the exponential law.
"""

from .arrays import TINY, Array, Namespace

SEARCH = (-12.0, -8.0, -5.5, -4.0, -3.0, -2.0, -1.2, -0.5, 0.0, 0.6, 1.4, 2.5, 4.0, 6.0, 9.0, 14.0)
"""Where a first fit looks for the most likely root."""
SHAPE_MIN = -1.0
"""The uniform law. Below this shape the likelihood has no maximum."""
SHAPE_MAX = 2.0
NEWTON_STEPS = 20
SETTLED = 1e-4
NEAR_ZERO = 1e-4


def _profile(xp: Namespace, scaled: Array, count: Array, s: Array) -> tuple[Array, Array, Array]:
    """Shape, scale and negative log-likelihood per peak at `s`."""
    x = xp.expm1(_off_zero(xp, s))
    free = xp.log1p(x[:, None] * scaled).sum(axis=1) / count
    shape = xp.clip(free, SHAPE_MIN, SHAPE_MAX)
    scale = shape / x
    return shape, scale, xp.log(scale) + free / shape + free


def _off_zero(xp: Namespace, s: Array) -> Array:
    return xp.where(xp.abs(s) < NEAR_ZERO, NEAR_ZERO, s)


def _newton_step(xp: Namespace, scaled: Array, count: Array, s: Array) -> Array:
    x = xp.expm1(s)
    product = x[:, None] * scaled
    share = product / (1 + product)
    free = xp.log1p(product).sum(axis=1) / count
    first, second = share.sum(axis=1) / count, (share * share).sum(axis=1) / count
    shape = xp.clip(free, SHAPE_MIN, SHAPE_MAX)
    # Derivatives of the negative log-likelihood in x, times x and x^2. The first is (1 - u v) / gamma.
    slope = first * (1 + 1 / shape) - 1
    bend = 1 - second * (1 + 1 / shape) - xp.where(shape == free, (first / shape) ** 2, 0.0)
    chain = (1 + x) / x
    slope, bend = slope * chain, bend * chain * chain + slope * chain
    return xp.clip(-slope / xp.maximum(bend, 1e-9), -1.0, 1.0)


def fit(xp: Namespace, peaks: Array, start: Array) -> tuple[Array, Array, Array]:
    """Shape, scale and s for each row of positive peaks, padded with zeros.

    `start` is the s of the row's previous fit, or NaN to search the whole range.
    """
    count = (peaks > 0).sum(axis=1)
    largest = peaks.max(axis=1)
    scaled = peaks / largest[:, None]
    s = start.copy()
    cold = xp.flatnonzero(xp.isnan(s))
    if len(cold):
        costs = [_profile(xp, scaled[cold], count[cold], xp.full(len(cold), at))[2] for at in SEARCH]
        s[cold] = xp.asarray(SEARCH)[xp.stack(costs).argmin(axis=0)]
    moving = xp.arange(len(s))
    for _ in range(NEWTON_STEPS):
        at = _off_zero(xp, s[moving])
        step = _newton_step(xp, scaled[moving], count[moving], at)
        s[moving] = xp.clip(at + step, SEARCH[0], SEARCH[-1])
        moving = moving[xp.abs(step) > SETTLED]
        if not len(moving):
            break
    shape, scale, _ = _profile(xp, scaled, count, s)
    return shape, scale * largest, s


def excess_at(xp: Namespace, shape: Array, scale: Array, share: Array) -> Array:
    """The excess that `share` of all peaks pass."""
    depth = -xp.log(xp.clip(share, TINY, 1.0))
    flat = xp.abs(shape) < 1e-12
    return scale * xp.where(flat, depth, xp.expm1(shape * depth) / xp.where(flat, 1.0, shape))


def allow_for_doubt(xp: Namespace, shape: Array, scale: Array, count: Array) -> tuple[Array, Array]:
    """Make a tail fitted to `count` peaks a little heavier, at about the same mean.

    A threshold that is too low gains more false flags than one too high loses, so the plain fit overshoots
    its risk on average. The allowance is the first term in 1 / count, with a factor found by simulation.
    Below 100 peaks that term would swamp the fit, which is then left as it is.
    """
    doubt = (count >= 100) / count
    extra = 7 * xp.clip(1 + shape, 0.0, 1.0) * doubt
    return shape + extra, scale * (1 + doubt) * xp.exp(-extra / xp.maximum(1 - shape, 1.0))
