"""Fits a stored state to other channels, where its arrays have no single axis that runs over them.

`origin` has, for each new channel, the old channel that it is, or -1 if it is new.
"""

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.core.state import Arrays, Storage, carry
from tailwatch.kernels import spatial

_GROUPED_PREFIXES = ("thresholds.", "habits.")  # on a cable, these have an axis of stretches in place of channels
_MATRIX_KEYS = ("group.products", "group.weights")
_RELATION_AGE_KEY = "group.ticks"


class _CableStorage:
    """A cable's storage, whose arrays of stretches are taken as they are given."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self.save = storage.save
        self.restore = storage.restore
        self.may_lack = storage.may_lack

    def channel_axis(self, key: str) -> int | None:
        return None if key.startswith(_GROUPED_PREFIXES) else self._storage.channel_axis(key)


def take(storage: Storage, arrays: Arrays, origin: NDArray[np.intp], is_cable: bool) -> bool:
    """Give the owner of `storage` a stored state, as `carry` does."""
    blank = storage.save()
    if is_cable:
        return carry(_CableStorage(storage), arrays | _stretches(storage, blank, arrays, origin), origin)
    is_same = all(key in arrays and key in blank and arrays[key].shape == blank[key].shape for key in _MATRIX_KEYS)
    if _RELATION_AGE_KEY in blank and not (is_same and np.array_equal(origin, np.arange(len(origin)))):
        # A regression on other sensors than these means nothing, and is soon learnt anew.
        arrays = arrays | {key: blank[key] for key in (*_MATRIX_KEYS, _RELATION_AGE_KEY)}
    return carry(storage, arrays, origin)


def _stretches(storage: Storage, blank: Arrays, arrays: Arrays, origin: NDArray[np.intp]) -> Arrays:
    """Each new stretch with the state of the old one that held the last of its known points, if it has any."""
    old_point = spatial.stretch_maxima(np, origin)
    kept = np.flatnonzero(old_point >= 0)
    fitted = {}
    for key in blank:
        axis = storage.channel_axis(key)
        if not key.startswith(_GROUPED_PREFIXES) or axis is None or key not in arrays:
            continue
        new = np.moveaxis(blank[key], axis, 0)
        old = np.moveaxis(arrays[key], axis, 0)
        if new.shape[1:] == old.shape[1:]:
            new[kept] = old[np.minimum(old_point[kept] // spatial.STRETCH_POINTS, len(old) - 1)]
            fitted[key] = blank[key]
    return fitted
