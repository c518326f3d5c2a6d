"""Twin of `kernels.density.log_kernel_sum`."""

import math

import numpy as np

from ..arrays import Array
from . import compiled


@compiled
def _log_kernel_sum(points: Array, across: Array, along: Array, skip_self: bool, out: Array) -> None:
    squared = np.empty(len(across))
    for i in range(len(points)):
        x, y = points[i, 0], points[i, 1]
        for k in range(len(across)):
            squared[k] = (x - across[k]) ** 2 + (y - along[k]) ** 2
        if skip_self:
            squared[i] = np.inf
        nearest = np.inf
        for value in squared:
            nearest = min(nearest, value)
        total = 0.0
        for value in squared:
            if value - nearest < 60.0:  # the rest add less than 1e-13 each
                total += math.exp(0.5 * (nearest - value))
        out[i] = math.log(total) - 0.5 * nearest


def log_kernel_sum(points: Array, centres: Array, skip_self: bool = False) -> Array:
    out = np.empty(len(points))
    across, along = np.ascontiguousarray(centres.T)
    _log_kernel_sum(np.ascontiguousarray(points), across, along, skip_self, out)
    return out
