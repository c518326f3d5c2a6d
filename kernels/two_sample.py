"""The kernel two-sample test of Anderson, Hall and Titterington, as used by Duong et al."""

import math

from .arrays import TINY, Array, Namespace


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
    """p-value of the hypothesis that `a` and `b` share a density, with one bandwidth matrix for both.

    The null mean and variance of T come from the centred kernel matrix of the pooled sample. T is skewed
    at these sizes, so the tail is that of a gamma law, through the Wilson-Hilferty cube root.
    """
    pooled = xp.concatenate([a, b])
    count = len(pooled)
    kernel = _kernel_matrix(xp, pooled, pooled, bandwidth)
    sign = xp.concatenate([xp.full(len(a), 1 / len(a)), xp.full(len(b), -1 / len(b))])
    statistic = max(float(sign @ kernel @ sign), 0.0)

    row = kernel.mean(axis=0)
    kernel += row.mean() - row - row[:, None]
    diagonal = xp.diagonal(kernel)
    weight = 1 / len(a) + 1 / len(b)
    mean = max(weight * float(diagonal.sum()) / (count - 1), TINY)
    off_diagonal = float((kernel * kernel).sum() - (diagonal * diagonal).sum()) / (count * (count - 1))
    spread = max(2 * weight**2 * off_diagonal / (9 * mean**2), TINY)
    z = ((statistic / mean) ** (1 / 3) - 1 + spread) / math.sqrt(spread)
    return 0.5 * math.erfc(z / math.sqrt(2))
