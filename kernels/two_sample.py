"""The kernel two-sample test of Anderson, Hall and Titterington, as used by Duong et al."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .arrays import TINY, Array, Namespace, at_once

FARTHEST = 40.0
"""Half squared distances count as no more than this, so that the kernel's square stays a normal float32."""
_PAIRS_AT_ONCE = 1 << 16


class PairSums(NamedTuple):
    """Of the matrix K of exp(-distance^2 / 2) between all points."""

    rows: Array  # the sum of each
    squares: float  # of all entries
    weighted: float  # w K w


def pair_sums(xp: Namespace, points: Array, weights: Array) -> PairSums:
    """For points x 2. The entries are float32, which changes a p-value in its fifth digit."""
    x, y = xp.clip(points.T * math.sqrt(0.5), -1e18, 1e18).astype(xp.float32, order="C")
    both = xp.stack([xp.ones(len(x)), weights], axis=1).astype(xp.float32)
    sums, squares, rows = xp.empty((len(x), 2)), 0.0, max(at_once(xp, _PAIRS_AT_ONCE) // len(x), 1)
    for start in range(0, len(x), rows):
        kernel, other = x[start : start + rows, None] - x, y[start : start + rows, None] - y
        kernel *= -kernel
        other *= other
        kernel -= other
        xp.exp(xp.maximum(kernel, -FARTHEST, out=kernel), out=kernel)
        sums[start : start + rows] = kernel @ both
        squares += float(kernel.ravel() @ kernel.ravel())
    return PairSums(sums[:, 0], squares, float(sums[:, 1] @ weights))


def _kernel_matrix(xp: Namespace, a: Array, b: Array, bandwidth: Array) -> Array:
    root = xp.linalg.cholesky(bandwidth)
    whiten = xp.linalg.inv(root).T
    a, b = a @ whiten, b @ whiten
    squared = (a[:, :1] - b[:, 0]) ** 2 + (a[:, 1:] - b[:, 1]) ** 2
    return xp.exp(xp.maximum(-0.5 * squared, -50.0)) / (2 * math.pi * root[0, 0] * root[1, 1])


def discrepancy(xp: Namespace, a: Array, b: Array, bandwidth_a: Array, bandwidth_b: Array) -> float:
    """T: the integrated squared difference between the densities of two bivariate samples."""
    return sum(
        float(_kernel_matrix(xp, own, own, h).mean() - _kernel_matrix(xp, own, other, h).mean())
        for own, other, h in ((a, b, bandwidth_a), (b, a, bandwidth_b))
    )


def same_density_p(xp: Namespace, a: Array, b: Array, bandwidth: Array) -> float:
    """p-value of the hypothesis that `a` and `b` share a density, with one bandwidth matrix for both."""
    whiten, centre = xp.linalg.inv(xp.linalg.cholesky(bandwidth)).T, a.mean(axis=0)
    return whitened_p(xp, (a - centre) @ whiten, (b - centre) @ whiten, partial(pair_sums, xp))


def whitened_p(xp: Namespace, a: Array, b: Array, sums: Callable[[Array, Array], PairSums]) -> float:
    """The same for a kernel of unit variance, and samples that lie about 0.

    The null mean and variance of T come from the centred kernel matrix of the pooled sample. T is skewed
    at these sizes, so the tail is that of a gamma law, through the Wilson-Hilferty cube root.
    """
    count = len(a) + len(b)
    sign = xp.concatenate([xp.full(len(a), 1 / len(a)), xp.full(len(b), -1 / len(b))])
    found = sums(xp.concatenate([a, b]), sign)
    statistic, row = max(found.weighted, 0.0), found.rows / count
    overall = float(row.mean())
    diagonal = 1 + overall - 2 * row
    squares = found.squares - 2 * count * float(row @ row) + (count * overall) ** 2
    weight = 1 / len(a) + 1 / len(b)
    mean = max(weight * float(diagonal.sum()) / (count - 1), TINY)
    off_diagonal = (squares - float(diagonal @ diagonal)) / (count * (count - 1))
    spread = max(2 * weight**2 * off_diagonal / (9 * mean**2), TINY)
    z = ((statistic / mean) ** (1 / 3) - 1 + spread) / math.sqrt(spread)
    return 0.5 * math.erfc(z / math.sqrt(2))
