"""What a pipeline has learnt, and how much of it still holds after the config has changed."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.detectors.base import Detector, State
from tailwatch.agent.layout import Layout


class Learnt(NamedTuple):
    """One detector's state, with the options under which it means something."""

    type: str
    basis: dict[str, Any]
    state: State


class Snapshot(NamedTuple):
    """`frame` counts the frames judged so far."""

    layout: Layout
    frame: int
    detectors: list[Learnt]


def basis(detector: Detector[Any]) -> dict[str, Any]:
    """The options that its state depends on."""
    return {key: getattr(detector.options, key) for key in detector.basis_keys}


def match_channels(old: Layout, new: Layout) -> NDArray[np.intp]:
    """For each new channel, the old one that it is, or -1.

    Sensors are known by name. A cable of the same length has only been relabelled, and one of another
    length keeps the points that stay in place at the same spacing.
    """
    if old.names is not None and new.names is not None and old.names != new.names:
        index = {name: channel for channel, name in enumerate(old.names)}
        return np.array([index.get(name, -1) for name in new.names], dtype=np.intp)
    if old.channels == new.channels:
        return np.arange(new.channels)
    if old.names is None and new.names is None and old.spacing_m == new.spacing_m:
        shift = (new.start_m - old.start_m) / (new.spacing_m or 1.0)
        if abs(shift - round(shift)) < 0.01:
            found = np.arange(new.channels) + round(shift)
            return np.where((found >= 0) & (found < old.channels), found, -1)
    return np.full(new.channels, -1)


def carry(detector: Detector[Any], state: State, origin: NDArray[np.intp]) -> bool:
    """Give a new detector the old one's state, channel by channel. False if it cannot take it."""
    blank, kept, merged = detector.state(), np.flatnonzero(origin >= 0), dict(state)
    if not len(kept):
        return False
    for name, array in blank.items():
        axis = detector.channel_axis(name)
        if name not in state:
            if name not in detector.passing_state:
                return False
            if len(kept) < len(origin):
                merged[name] = array
        elif axis is None:
            if array.shape != state[name].shape:
                return False
        else:
            new, old = np.moveaxis(array, axis, 0), np.moveaxis(state[name], axis, 0)
            if new.shape[1:] != old.shape[1:]:
                return False
            new[kept] = old[origin[kept]]
            merged[name] = array
    detector.restore(merged)
    return True
