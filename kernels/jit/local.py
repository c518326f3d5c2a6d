"""Twin of `kernels.local.lively`."""

import numpy as np

from ..arrays import HUGE, Array
from . import compiled, plain


@compiled
def _lively(values: Array, last: Array, out: Array) -> None:
    changes = np.zeros(len(last), dtype=np.int64)
    for t in range(len(values)):
        row, before = values[t], values[t - 1] if t else last
        for c in range(len(last)):
            changes[c] += (abs(row[c] - before[c]) > 0) & (abs(row[c]) <= HUGE)
    for c in range(len(last)):
        out[c] = changes[c] == len(values)


def lively(values: Array, last: Array) -> Array:
    out = np.empty(len(last), dtype=np.bool_)
    _lively(plain(values), last, out)
    return out
