"""Bivariate Gaussian kernel density, in coordinates where the kernel has unit variance."""

import math
from collections.abc import Callable

from .arrays import Array, Namespace

_PAIRS_AT_ONCE = 1 << 18
_GRID_STEP = 0.25
_GRID_REACH = 16.0
_GRID_FLOOR = -8.0  # log of the kernel sum below which the grid is not trusted


def log_kernel_sum(xp: Namespace, points: Array, centres: Array, skip_self: bool = False) -> Array:
    """log of the sum over centres of exp(-distance^2 / 2), finite however far away a point lies.

    With `skip_self`, the points are the centres, and each is left out of its own sum.
    """
    out = xp.empty(len(points))
    rows = max(1, _PAIRS_AT_ONCE // len(centres))
    for start in range(0, len(points), rows):
        part = points[start : start + rows]
        squared = (part[:, :1] - centres[:, 0]) ** 2 + (part[:, 1:] - centres[:, 1]) ** 2
        if skip_self:
            own = xp.arange(len(part))
            squared[own, own + start] = xp.inf
        nearest = squared.min(axis=1, keepdims=True)
        terms = xp.exp(xp.maximum(0.5 * (nearest - squared), -50.0))
        out[start : start + rows] = xp.log(terms.sum(axis=1)) - 0.5 * nearest[:, 0]
    return out


class GridDensity:
    """`log_kernel_sum` at a fixed cost per point: interpolated in the bulk, exact in the tails."""

    def __init__(self, xp: Namespace, centres: Array, exact: Callable[[Array, Array], Array]) -> None:
        self._xp, self._centres, self._exact = xp, centres, exact
        axis = xp.arange(-_GRID_REACH, _GRID_REACH + _GRID_STEP / 2, _GRID_STEP)
        across, along = (xp.exp(xp.maximum(-0.5 * (axis[:, None] - centres[:, k]) ** 2, -50.0)) for k in range(2))
        self._table = xp.log(across @ along.T)
        self._corners = xp.arange(2)[:, None, None] * len(axis) + xp.arange(2)[:, None]

    def __call__(self, points: Array) -> Array:
        xp, table = self._xp, self._table
        across = xp.ascontiguousarray(points.T)
        inside = xp.minimum(xp.maximum(across, -_GRID_REACH), _GRID_REACH)
        place = (inside + _GRID_REACH) / _GRID_STEP
        cell = xp.minimum(place.astype(xp.int64), len(table) - 2)
        u, v = place - cell
        corners = table.take(cell[0] * len(table) + cell[1] + self._corners)
        near, beyond = corners[:, 0] + v * (corners[:, 1] - corners[:, 0])
        out, outside = near + u * (beyond - near), inside != across
        far = xp.flatnonzero((out < _GRID_FLOOR) | outside[0] | outside[1])
        if len(far):
            out[far] = self._exact(points[far], self._centres)
        return out


def psi(xp: Namespace, log_sum: Array, kernels: int, bandwidth: float) -> Array:
    """Clifton's Psi transform of the density that `kernels` kernels of this bandwidth give.

    For a standard normal density, Psi is the distance from the centre.
    """
    return xp.sqrt(xp.maximum(2 * (math.log(kernels * bandwidth**2) - log_sum), 0.0))
